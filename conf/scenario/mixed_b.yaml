# @package chosen.scenario.mixed_b
description: "Setting 5b: Markov until day 607.54, then gamma frailty of variance 1"
extends: markov
frailty: {variance: 1}
change_point: {time: 607.54, starts_frailty: true}
