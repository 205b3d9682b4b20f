_target_: torchrom.Exponential
