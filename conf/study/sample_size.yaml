# From small trials to registries.
extends: middle
scenario: [markov, semi_markov, frailty_c, partial_frailty_c, mixed_c, pathological]
metric: [bias, rmse, coverage, undefined]
replicates: 500
sweep:
  scenario.n: [100, 250, 488, 1000, 2500, 5000]
