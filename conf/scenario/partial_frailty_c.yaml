# @package chosen.scenario.partial_frailty_c
description: "Setting 4c: gamma frailty of variance 2 on recovery alone"
extends: markov
frailty: {variance: 2, transitions: [[2, 1]]}
