# @package chosen.scenario.mixed_c
description: "Setting 5c: Markov until day 607.54, then gamma frailty of variance 2"
extends: markov
frailty: {variance: 2}
change_point: {time: 607.54, starts_frailty: true}
