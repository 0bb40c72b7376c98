# The level of the hybrids' tests, with and without Holm's adjustment.
extends: middle
metric: [rmse, coverage]
sweep:
  estimator.level: [0.01, 0.05, 0.1, 0.2, 0.35, 0.5]
  estimator.adjust: [none, holm]
