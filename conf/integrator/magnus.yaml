_target_: torchrom.Magnus
