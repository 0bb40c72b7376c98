# @package chosen.scenario.partial_frailty_b
description: "Setting 4b: gamma frailty of variance 1 on recovery alone"
extends: markov
frailty: {variance: 1, transitions: [[2, 1]]}
