# Space-local POD on overlapping, windowed tiles.
_target_: torchrom.experiments.methods.Pod
name: lopod
local: true
overlap: true
quadrature: null # Kolmogorov flow: points per tile and axis of the convection term
