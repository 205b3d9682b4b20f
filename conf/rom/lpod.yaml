# Space-local POD on plain tiles.
_target_: torchrom.experiments.methods.Pod
name: lpod
local: true
overlap: false
