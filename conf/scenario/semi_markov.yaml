# @package chosen.scenario.semi_markov
description: "Setting 2: semi-Markov, the clock is reset at each transition"
extends: markov
clock: reset
intensities:
  1:
    2: {kind: weibull, a: 0.00366817, b: 0.74534}
    3: {kind: weibull, a: 0.000571488, b: 0.86823}
  2:
    1: {kind: weibull, a: 0.00151309, b: 1.02285}
    3: {kind: weibull, a: 0.00463612, b: 0.75491}
