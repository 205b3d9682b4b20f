# Space-local POD on plain tiles.
_target_: torchrom.experiments.methods.Pod
name: lpod
local: true
overlap: false
tolerance: null # of a nonlinear term that is sampled at a few points, on the training snapshots
