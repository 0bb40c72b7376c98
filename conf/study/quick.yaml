# The paper's grid with few replicates, for a first result.
extends: paper
replicates: 100
