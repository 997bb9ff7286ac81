"""The transport problem's matrix as integers, on which successive shortest paths end exactly.

The lowest bits of each gain are pseudo-random. That breaks ties evenly, which lets potentials found on a subsample
carry over even when most exposures are zero.
"""

from typing import NamedTuple

import numpy as np

GAIN_BITS = 58  # leaves room in an int64 for sums of gains and potentials
NOISE_SHIFT = np.uint64(64 - 10)  # ten bits of noise: 2**-48 of the largest gain
MIXER = np.uint64(0x9E3779B97F4A7C15)
MIXER_SHIFT = np.uint64(29)
FAR = 2**62


class Gains(NamedTuple):
    """A float matrix, read as integers on demand so that it is never copied."""

    matrix: np.ndarray
    factor: float
    salt: np.ndarray  # an odd random number for each column


def whole_gains(gains: Gains, rows: np.ndarray) -> np.ndarray:
    mixed = (rows + 1).astype(np.uint64) * MIXER
    mixed ^= mixed >> MIXER_SHIFT
    noise = (mixed[:, None] * gains.salt) >> NOISE_SHIFT
    return (gains.matrix[rows] * gains.factor).astype(np.int64) + noise.astype(np.int64)
