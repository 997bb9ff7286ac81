"""The user's functions that the runs in this folder name."""


def both_high(y):
    return ((y[:, 0] > 5) & (y[:, 1] > 4)).to(y.dtype)


def product(y):
    return y[:, 0] * y[:, 1]
