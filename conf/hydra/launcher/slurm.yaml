# One SLURM job per point. Needs: pip install hydra-submitit-launcher
defaults:
  - submitit_slurm
timeout_min: 60
cpus_per_task: 4
mem_gb: 8
array_parallelism: 32
