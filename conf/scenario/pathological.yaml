# @package chosen.scenario.pathological
description: "Setting 6: intensities depend on having stayed in state 1 until day 40"
extends: markov
history_effect:
  state: 1
  until: 40
  factors:
    1: {2: 0.3, 3: 0.3}
    2: {1: 3, 3: 0.3}
