# The paper's 1D case: a narrow pulse at constant speed.
_target_: torchrom.AdvectionDiffusion
velocity: 1.0
viscosity: 0.0
walls: insulated
sides: {}
form: null
forcing: null
signal: null
parameters: {}
ranges: {}
tolerance: 0.001
initial_condition: exp(-50*(x - pi/4)**2)

shape: [1000]
points: null
bounds: [0, 6.283185307179586]
periodic: true
file_periodic: ${.periodic}
time:
  end: 5
  interval: 0.01
  dt: ${refined:0.01,1000,${problem.shape}}
  integrator: rk4
  train: [0, 1]
  validation: [1, 2]
  test: [2, 5]

defaults_for:
  all: { I: 10, q: 6, dt: 0.01, window: sin2, integrator: rk4 }
  gpod: { q: 60 }
  coarse: { points: 60 }
training:
  radius: 2
  window: 80
  validation_window: 99
  batch_size: 32
  learning_rate: 0.02
  max_epochs: 400
  patience: 100
