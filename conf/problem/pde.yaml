# An equation typed as text; see docs/equations.md.
_target_: torchrom.experiments.equations.pde
case: torchrom.experiments.cases.typed.TypedCase
equation: null # "u_t = -u*u_x + nu*u_xx"; separate several by ;
parameters: {} # +problem.parameters.nu=0.01
initial_condition: null # a formula or a file; for several fields a list
sides: {} # on bounded axes: +problem.sides.x_lower=value:1
walls: faces # the sides lie on the outer faces, or at the outer points
mask: null # a formula that is positive inside, or a file; with data.path, that of the file
order: null # 2, 4, 6, 8 or spectral; by default spectral on a periodic line, and else 4

shape: [256] # one size per axis
points: null
bounds: [0, 6.283185307179586]
periodic: true
file_periodic: null
time:
  end: 1
  interval: null # by default end / 100
  dt: auto
  integrator: exponential

defaults_for:
  all: { dt: auto, window: sin2, integrator: exponential }
