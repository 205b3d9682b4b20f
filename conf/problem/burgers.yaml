# A hump that steepens into a travelling front.
_target_: torchrom.experiments.equations.burgers
viscosity: 0.01
nonlinearity: 1.0
walls: auto # u = 0 on the outer faces, or at the outer points; auto takes points if a file is zero there
initial_condition: 0.5 + exp(-8*(x - 1.5)**2)

shape: [1024]
bounds: [0, 6.283185307179586]
periodic: true
file_periodic: null
time:
  end: 4
  interval: 0.02
  dt: ${refined:0.002,1024,${problem.shape}}
  integrator: exponential
  train: [0, 1.5]
  validation: [1.5, 2]
  test: [2, 4]

defaults_for:
  all: { I: 16, q: 10, dt: auto, window: sin2, integrator: exponential }
  gpod: { q: 40 }
  coarse: { coarsening: 4 }
