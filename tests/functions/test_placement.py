"""A user's function may hold tensors of another precision."""

import numpy as np
import pytest
import torch

from rrisk.functions.losses import Custom

POINTS = np.random.default_rng(0).normal(size=(5, 2))


def test_a_float32_network_is_valued_in_float64_and_left_as_it_was():
    network = torch.nn.Linear(2, 1)
    loss = Custom(network)
    for _ in range(2):
        weights = network.weight.detach().double().numpy()[0]
        assert loss.values(POINTS) == pytest.approx(POINTS @ weights + network.bias.item(), rel=1e-14)
        assert loss.gradient(POINTS)[0].tolist() == weights.tolist()
        network.weight.data *= 2  # No copy of the old weights may linger.
    assert network.weight.dtype == torch.float32


def test_a_failed_attempt_does_not_spoil_the_input_of_the_next():
    def centred(x):
        x -= 1
        return x @ torch.ones(2)

    loss = Custom(centred)
    for _ in range(2):
        assert loss.values(POINTS) == pytest.approx(POINTS.sum(1) - 2)
