# The full model on a coarser grid.
_target_: torchrom.experiments.methods.Coarse
name: coarse
shape: null # points per axis
