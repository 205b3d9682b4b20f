# The paper's 2D case: three blobs in a sheared diagonal flow.
_target_: torchrom.AdvectionDiffusion
velocity: ["cos(x - y)", "cos(x - y)"]
viscosity: 0.001
walls: insulated
sides: {}
form: null
forcing: null
signal: null
parameters: {}
ranges: {}
tolerance: 0.001
initial_condition: >-
  -exp(-2*x**2 - 2*y**2)
  + exp(-2*(x - pi/2)**2 - 2*(y + pi/2)**2)
  + exp(-2*(x + pi/2)**2 - 2*(y - pi/2)**2)

axes: 2 # what a single number for the shape stands for
shape: [256, 256]
points: null
bounds: [-3.141592653589793, 3.141592653589793]
periodic: true
file_periodic: ${.periodic}
time:
  end: 40
  interval: 0.4
  dt: ${refined:0.025,256,${problem.shape}}
  integrator: rk4
  train: [0, 12]
  validation: [16, 20]
  test: [20, 40]

defaults_for:
  all: { I: 8, window: bump, integrator: rk4 }
  gpod: { q: 31, dt: 0.2 }
  lpod: { q: 20, dt: 0.1 }
  lopod: { q: 15, dt: 0.025, integrator: cn }
  coarse: { dt: 0.05, coarsening: 2 }
training:
  features: 2
  window: 20
  validation_window: 9
  learning_rate: 0.002
  max_epochs: 100
  patience: 30
