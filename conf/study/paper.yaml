# The study of Drenda, Dobler, Munko and Titman (arXiv 2510.24453) at full size.
extends: null
scenario:
  - markov
  - semi_markov
  - frailty_a
  - frailty_b
  - frailty_c
  - partial_frailty_a
  - partial_frailty_b
  - partial_frailty_c
  - mixed_a
  - mixed_b
  - mixed_c
  - pathological
estimator: [aj, lmaj, haj_logrank, haj_cox]
test: [logrank, cox]
metric: [bias, variance, rmse, coverage]
start_time: paper
n_times: 800
replicates: 10000
