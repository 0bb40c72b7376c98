# The base of the follow-up studies: one start time, and the days on which many subjects are observed.
extends: paper
start_time: 245.57
time_range: [300, 3000]
n_times: 100
test: []
replicates: 1000
