_target_: torchrom.tiling.Bump
