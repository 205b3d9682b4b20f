# A pulsing source in a channel with a meandering, sheared flow. Clean water comes in at the left.
_target_: torchrom.AdvectionDiffusion
velocity:
  - speed*(0.5 + 3*y*(1 - y) + 0.3*sin(3*x)*cos(pi*y))
  - -speed*0.9/pi*cos(3*x)*sin(pi*y)
viscosity: nu
walls: insulated
sides: { x_lower: inflow, x_upper: outflow }
form: null
forcing: exp(-((x - 0.4)**2 + (y - 0.45)**2)/0.08**2)
signal: sin(pi*t + 0.08*t**2)**2 # a formula of t, or a file with columns of times and values
parameters: { speed: 1.0, nu: 0.001 }
ranges: {}
tolerance: 0.001
initial_condition: 0

axes: 2
shape: [512, 128]
points: null
bounds: [[0, 4], [0, 1]]
periodic: false
file_periodic: ${.periodic}
time:
  end: 12
  interval: 0.1
  dt: auto
  integrator: rk4
  train: [0, 4]
  validation: [4, 6]
  test: [6, 12]

defaults_for:
  all: { I: [8, 2], q: 40, dt: auto, window: sin2, integrator: rk4 }
  lopod: { q: 25 }
  coarse: { coarsening: 2 }
