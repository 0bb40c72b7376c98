# @package chosen.scenario.frailty_c
description: "Setting 3c: gamma frailty of variance 2 on all transitions"
extends: markov
frailty: {variance: 2}
