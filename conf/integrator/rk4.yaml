_target_: torchrom.RK4
