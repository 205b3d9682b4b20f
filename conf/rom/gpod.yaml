# Global POD: one tile.
_target_: torchrom.experiments.methods.Pod
name: gpod
local: false
overlap: false
quadrature: null # Kolmogorov flow: points per tile and axis of the convection term
tolerance: null # of a nonlinear term that is sampled at a few points, on the training snapshots
