_target_: torchrom.CrankNicolson
tolerance: 1.0e-13
max_iterations: 100
