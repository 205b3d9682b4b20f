_target_: torchrom.GaussLegendre
tolerance: 1.0e-13
max_iterations: 100
