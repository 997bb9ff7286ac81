# Several machines, started by torchrun or srun. devices counts those of one node.
accelerator: cuda
strategy: ddp
devices: 1
num_nodes: 2
