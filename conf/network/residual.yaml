# Blocks x + f(x), which train well when deep.
_target_: rrisk.networks.Residual
width: 32
depth: 2
activation: silu
