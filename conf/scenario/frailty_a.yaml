# @package chosen.scenario.frailty_a
description: "Setting 3a: gamma frailty of variance 0.5 on all transitions"
extends: markov
frailty: {variance: 0.5}
