# One CPU process. Add any other argument of Lightning's Trainer with +trainer.NAME=VALUE.
accelerator: cpu
strategy: auto
devices: 1
num_nodes: 1
