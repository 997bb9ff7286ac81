"""Ready-made networks, for the argument `network` of `solve` and of the modules."""

from rrisk.training.networks import MLP, Fourier, Residual

__all__ = ["MLP", "Fourier", "Residual"]
