# A blob in two gyres that sway: ψ = amplitude·sin(πf)·sin(πy), with f = x + sway·sin(πt/5)·(x² − 2x).
_target_: torchrom.AdvectionDiffusion
velocity:
  - -pi*amplitude*sin(pi*(x + sway*sin(pi*t/5)*(x**2 - 2*x)))*cos(pi*y)
  - pi*amplitude*cos(pi*(x + sway*sin(pi*t/5)*(x**2 - 2*x)))*sin(pi*y)*(1 + sway*sin(pi*t/5)*(2*x - 2))
viscosity: 0.0002
walls: insulated
sides: {}
form: null
forcing: null
signal: null
parameters: { amplitude: 0.1, sway: 0.25 }
ranges: { t: [0, 10] } # one period, over which the velocity is expanded in fixed fields
tolerance: 0.001
initial_condition: exp(-60*((x - 0.7)**2 + (y - 0.4)**2))

axes: 2
shape: [512, 256]
points: null
bounds: [[0, 2], [0, 1]]
periodic: false
file_periodic: ${.periodic}
time:
  end: 15
  interval: 0.25
  dt: auto
  integrator: magnus
  train: [0, 7.5]
  validation: [7.5, 10]
  test: [10, 15]

defaults_for:
  all: { I: [16, 8], q: 20, dt: auto, window: sin2, integrator: magnus }
  gpod: { q: 31 }
  lopod: { q: 12 }
  coarse: { coarsening: 2 }
