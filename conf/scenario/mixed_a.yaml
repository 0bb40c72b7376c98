# @package chosen.scenario.mixed_a
description: "Setting 5a: Markov until day 607.54, then gamma frailty of variance 0.5"
extends: markov
frailty: {variance: 0.5}
change_point: {time: 607.54, starts_frailty: true}
