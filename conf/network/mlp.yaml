# A feed-forward network.
_target_: rrisk.networks.MLP
width: 64
depth: 2
activation: silu
