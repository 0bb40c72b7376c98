# A log-rank grid with early times, and with the landmark time itself.
extends: middle
scenario: [markov, semi_markov, frailty_c, pathological]
estimator: [aj, lmaj, haj_logrank]
test: [logrank]
metric: [rmse, coverage]
start_time: [0, 245.57]
replicates: 1500
sweep:
  test.extra_times: [[], [10, 20, 40, 60]]
  test.include_start: [false, true]
