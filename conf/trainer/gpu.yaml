# One CUDA device. For several, set trainer.devices to a number, a list of indices, or -1 for all.
accelerator: cuda
strategy: auto
devices: 1
num_nodes: 1
