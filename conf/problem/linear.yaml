# M du/dt = factor·Lu + signal·f, with matrices from files. The grid is that of data.path, or else data.shape.
_target_: torchrom.experiments.equations.linear
operator: null # .mtx, .npz, .npy or .mat; or weights with a file each, as {"1": A.mtx, nu: K.mtx}
variable: null # its name, if the file holds several matrices
mass: null # the file of M, which is symmetric and positive definite
mass_variable: null
factor: 1.0 # -1 for du/dt = -Au
channels: 1 # fields that L couples; with data.path, those of the file
order: ${data.order} # how L numbers the points: C (the last axis runs fastest) or F (x does); see docs/own-data.md
forcing: null # a file, a formula or a number
signal: null # a formula of t, or a file with columns of times and values
parameters: {}
initial_condition: null # a file or a formula; by default a blob

shape: ${data.shape}
points: null
bounds: ${data.bounds}
periodic: ${data.periodic}
file_periodic: null
time:
  end: null # by default 100 intervals
  interval: null # by default about 0.5 / spectral radius, or end / 100
  dt: auto
  integrator: exponential

defaults_for:
  all: { dt: auto, window: sin2, integrator: exponential }
