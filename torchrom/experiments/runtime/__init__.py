"""What a run stands on: the terminal, its processes and the cache."""
