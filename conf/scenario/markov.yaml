# @package chosen.scenario.markov
description: "Setting 1: illness-death with recovery, Markov, fitted to the prothr trial"
states: [1, 2, 3]  # normal prothrombin, low prothrombin, death
intensities:  # cumulative intensity a * t**b, with t in days
  1:
    2: {kind: weibull, a: 0.00571742, b: 0.70497}
    3: {kind: weibull, a: 0.000336398, b: 0.94487}
  2:
    1: {kind: weibull, a: 0.00576188, b: 0.83271}
    3: {kind: weibull, a: 0.00172109, b: 0.92546}
initial: {1: 0.4467, 2: 0.5533}
n: 488
horizon: 4892
censoring: {kind: two_part, rate: 0.00035, switch: 2500, end: 5200}
