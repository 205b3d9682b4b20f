# One process per core. Needs: pip install hydra-joblib-launcher
defaults:
  - joblib
n_jobs: -1
