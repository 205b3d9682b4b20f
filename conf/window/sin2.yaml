_target_: torchrom.tiling.Sin2
