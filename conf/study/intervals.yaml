# Greenwood's and the jackknife's variance, with intervals on each scale.
extends: middle
scenario: [markov, semi_markov, frailty_c, partial_frailty_c, mixed_c, pathological]
metric: [coverage, interval_width, model_se_error]
replicates: 2000
sweep:
  inference.variance: [own, jackknife]
  inference.interval: [plain, log, loglog, logit, arcsine]
