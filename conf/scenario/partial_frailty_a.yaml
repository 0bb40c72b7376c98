# @package chosen.scenario.partial_frailty_a
description: "Setting 4a: gamma frailty of variance 0.5 on recovery alone"
extends: markov
frailty: {variance: 0.5, transitions: [[2, 1]]}
