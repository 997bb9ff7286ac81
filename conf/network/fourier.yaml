# A feed-forward network that also sees sines and cosines of its input, for sharp edges.
_target_: rrisk.networks.Fourier
width: 64
depth: 2
activation: silu
frequencies: 16
bandwidth: 2.0
