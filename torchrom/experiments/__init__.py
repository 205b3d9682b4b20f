"""Turns a config into a run. Only this part knows Hydra. Its Python names are internal."""
