# A tall soliton overtakes a short one.
_target_: torchrom.KdV
nonlinearity: 6.0
initial_condition: 0.75/cosh(sqrt(1.5)/2*(x + 18))**2 + 0.25/cosh(sqrt(0.5)/2*(x + 5))**2

shape: [512]
bounds: [-32, 32]
periodic: true
file_periodic: true
time:
  end: 20
  interval: 0.1
  dt: 0.005
  integrator: exponential
  train: [0, 5]
  validation: [5, 10]
  test: [10, 20]

defaults_for:
  all: { I: 16, q: 8, dt: 0.01, window: sin2, integrator: exponential }
  gpod: { q: 51 }
  coarse: { coarsening: 4 }
