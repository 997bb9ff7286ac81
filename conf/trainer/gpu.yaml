# One CUDA device.
accelerator: cuda
strategy: auto
devices: 1
num_nodes: 1
