# A blob in a channel: periodic along x and y, with walls at both ends of z.
_target_: torchrom.AdvectionDiffusion
velocity: ["1 + 0.3*cos(z)", "0.5*cos(x)", 0]
viscosity: 0.002
walls: insulated
sides: {}
form: null
forcing: null
signal: null
parameters: {}
ranges: {}
tolerance: 0.001
initial_condition: exp(-2*((x + 1.5)**2 + y**2 + z**2))

axes: 3 # what a single number for the shape stands for
shape: [48, 48, 24]
points: null
bounds: [[-3.141592653589793, 3.141592653589793], [-3.141592653589793, 3.141592653589793], [-1.5707963267948966, 1.5707963267948966]]
periodic: [true, true, false]
file_periodic: ${.periodic}
time:
  end: 8
  interval: 0.1
  dt: auto
  integrator: rk4
  train: [0, 3]
  validation: [3, 4]
  test: [4, 8]

defaults_for:
  all: { I: [4, 4, 2], q: 30, dt: auto, window: sin2, integrator: rk4 }
  gpod: { q: 20 }
  coarse: { coarsening: 2 }
