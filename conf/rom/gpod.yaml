# Global POD: one tile.
_target_: torchrom.experiments.methods.Pod
name: gpod
local: false
overlap: false
quadrature: null # Kolmogorov flow: points per tile and axis of the convection term
