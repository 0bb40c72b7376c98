# @package chosen.scenario.frailty_b
description: "Setting 3b: gamma frailty of variance 1 on all transitions"
extends: markov
frailty: {variance: 1}
