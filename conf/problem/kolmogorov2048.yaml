# The paper's resolution, for a GPU: 155,000 steps on 2048², and 12 GB of snapshots on disk.
defaults:
  - kolmogorov
  - _self_

shape: [2048, 2048]
time:
  thinning: 25
