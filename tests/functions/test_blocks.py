"""A wide function is called on few rows at a time, with the same values and derivatives."""

import numpy as np
import torch

from rrisk.functions.checked import checked_loss

POINTS = np.random.default_rng(0).normal(size=(3000, 3))
BASKETS = torch.tensor(np.random.default_rng(1).normal(size=(3, 600)))


def book(x):
    return torch.nn.functional.softplus(x @ BASKETS).mean(1)


def longest_call(function):
    lengths = []
    loss = checked_loss(lambda x: lengths.append(len(x)) or function(x), POINTS)
    lengths.clear()
    loss(torch.tensor(POINTS, requires_grad=True))
    loss.values(POINTS)
    return max(lengths)


def test_only_a_wide_function_is_called_in_blocks(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert longest_call(book) < 300
    assert longest_call(lambda x: x.exp().sum(1)) == len(POINTS)


def test_blocks_change_neither_values_nor_derivatives():
    def figures(function):
        x = torch.tensor(POINTS, requires_grad=True)
        (plain,) = torch.autograd.grad(function(x) @ x[:, 0].detach(), x)
        (slopes,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
        return function(x), function(x.detach()), plain, slopes, torch.autograd.grad(slopes[:, 0].sum(), x)[0]

    torch.testing.assert_close(figures(checked_loss(book, POINTS)), figures(book))


def test_a_wide_step_function_has_no_gradient():
    loss = checked_loss(lambda x: (book(x) > 1).double(), POINTS)
    assert not loss(torch.tensor(POINTS, requires_grad=True)).requires_grad


def test_a_reversed_view_of_a_table_is_watched_like_any_other():
    assert checked_loss(book, POINTS[::-1]).values(POINTS).shape == (len(POINTS),)
