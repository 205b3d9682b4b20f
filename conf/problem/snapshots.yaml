# Data from data.path, without an equation.
file_periodic: null

defaults_for:
  all: { task: project, window: sin2 }
