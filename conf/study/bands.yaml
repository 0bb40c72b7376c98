# Simultaneous bands beside pointwise intervals.
extends: middle
scenario: [markov, frailty_c, pathological]
estimator: [lmaj]
metric: [simultaneous_coverage, interval_width]
replicates: 500
block_size: 100
sweep:
  inference.interval: [plain, logit, arcsine]
  inference.band: [null, [300, 3000]]
