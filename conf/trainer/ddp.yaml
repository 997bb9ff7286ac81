# Several processes on this machine. For GPUs, add trainer.accelerator=cuda.
accelerator: cpu
strategy: ddp
devices: 2
num_nodes: 1
