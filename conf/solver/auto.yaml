# The exact solver where it applies, else the neural one. A null setting takes the solver's own default.
name: auto
steps: null
batch_size: null
learning_rate: null
target_gap: null
max_seconds: null
