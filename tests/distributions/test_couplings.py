"""Against POT's network simplex."""

import numpy as np
import ot
import pytest

from rrisk.distributions.couplings import Cloud, closest_coupling, good_coupling, in_step


def l1(differences):
    return np.abs(differences).sum(-1)


def cloud(rng, size, dimension, weighted):
    points = rng.lognormal(size=(size, dimension)) * rng.lognormal(sigma=rng.random(), size=(size, 1))
    points[rng.random(points.shape) < 0.3] = 0
    return Cloud(points, rng.dirichlet(np.ones(size)) if weighted else np.full(size, 1 / size))


def distance(first, second):
    return ot.emd2(first.weights, second.weights, ot.dist(first.points, second.points, "cityblock"))


def assert_couples(coupling, first, second):
    assert coupling.masses.min() >= 0
    for rows, law in ((coupling.sources, first), (coupling.targets, second)):
        assert np.bincount(rows, coupling.masses, len(law)) == pytest.approx(law.weights, abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_a_good_coupling_is_one_and_costs_little_more_than_the_best(seed):
    rng = np.random.default_rng(seed)
    dimension = [1, 3, 5, 70][seed % 4]
    first = cloud(rng, 200, dimension, weighted=seed >= 6)
    second = cloud(rng, 200 if seed < 4 else 130, dimension, weighted=seed == 7)
    coupling = good_coupling(first, second, l1, rng, sweeps=100)
    assert_couples(coupling, first, second)
    assert 1 - 1e-9 <= coupling.cost(first, second, l1) / distance(first, second) <= 1.3
    assert not coupling.optimal


@pytest.mark.parametrize(("size", "weighted"), [(40, False), (40, True), (25, False), (1, False)])
def test_small_samples_get_the_best(size, weighted):
    rng = np.random.default_rng(size)
    first = cloud(rng, 40, 3, weighted)
    second = cloud(rng, size, 3, weighted)
    coupling = closest_coupling(first, second, l1, rng)
    assert_couples(coupling, first, second)
    assert coupling.optimal and coupling.cost(first, second, l1) == pytest.approx(distance(first, second))


def test_a_large_sample_is_at_distance_zero_from_itself_shuffled():
    rng = np.random.default_rng(0)
    first = Cloud(rng.integers(50, size=(60_000, 3)).astype(float), np.full(60_000, 1 / 60_000))
    second = Cloud(rng.permutation(first.points), first.weights)
    coupling = good_coupling(first, second, l1, rng, sweeps=0)
    assert_couples(coupling, first, second)
    assert coupling.cost(first, second, l1) < 0.01 * l1(first.points - second.points).mean()


def test_laws_in_step_split_their_atoms():
    masses, rows = in_step([np.array([0.5, 0.5]), np.array([0.7, 0.3])], [np.array([0, 1]), np.array([1, 0])])
    assert masses == pytest.approx([0.3, 0.2, 0.5]) and rows.tolist() == [[0, 1], [0, 0], [1, 0]]
