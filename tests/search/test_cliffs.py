"""The pieces of a charted cliff, against known distances."""

import cvxpy
import numpy as np
import pytest
import torch

from experiments.black_box import shapes
from rrisk.search.cliffs import Cliffs, Corner
from rrisk.search.curves import curves_through

Z = 2 * np.random.default_rng(0).normal(size=(200, 5))


def corner(normals, offsets, count, steps=0):
    parts = {"normals": normals, "offsets": offsets, "count": count, "clearance": 0.0, "steps": steps}
    return Corner(**{name: torch.tensor(np.asarray(part)) for name, part in parts.items()})


def on_ellipsoid(centre, axes, seed):
    """Points of the surface, and their inward normals."""
    sphere = torch.nn.functional.normalize(torch.tensor(np.random.default_rng(seed).normal(size=(150, 5))))
    return torch.tensor(centre) + sphere * torch.tensor(axes), torch.nn.functional.normalize(
        -sphere / torch.tensor(axes)
    )


def distances(curve):
    return curve.changed(steps=torch.tensor(64))(torch.tensor(Z)).norm(dim=1).numpy()


@pytest.mark.parametrize("count", [1, 3, 5])
def test_a_corner_moves_to_the_nearest_point_within_enough_limits(count):
    limits = np.linspace(0.5, 2, 5)
    moves = corner(np.eye(5), limits, count)(torch.tensor(Z)).numpy()
    assert np.linalg.norm(moves, axis=1) == pytest.approx(shapes.k_of_d(count, limits).distance(Z))
    assert ((Z + moves >= limits - 1e-12).sum(1) >= count).all()


def test_an_oblique_corner_agrees_with_a_quadratic_programme():
    normals = np.random.default_rng(1).normal(size=(3, 5)) + 0.7
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    moves = cvxpy.Variable(Z.shape)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(moves)), [(Z + moves) @ normals.T >= 1]).solve("CLARABEL")
    assert corner(normals, np.ones(3), 3, steps=200)(torch.tensor(Z)).numpy() == pytest.approx(moves.value, abs=2e-3)


def test_a_fitted_curve_gives_the_distance_to_an_ellipsoid():
    centre, axes = np.linspace(-1, 2, 5), np.linspace(1, 3, 5)
    (curve,) = curves_through(*on_ellipsoid(centre, axes, 0), 1.0, np.random.default_rng(0))
    assert distances(curve) == pytest.approx(shapes.ellipsoid(centre, axes).distance(Z), abs=1e-3)


def test_the_points_of_two_balls_are_told_apart():
    balls = [(np.full(5, 2.0), 1.5), (np.full(5, -2.0), 2.5)]
    edges = [on_ellipsoid(centre, np.full(5, radius), seed) for seed, (centre, radius) in enumerate(balls)]
    curves = curves_through(*map(torch.cat, zip(*edges, strict=True)), 1.0, np.random.default_rng(0))
    for ball in balls:
        assert any(np.allclose(distances(curve), shapes.ball(*ball).distance(Z), atol=1e-3) for curve in curves)


def test_from_a_terrace_only_the_further_rise_counts():
    """Heights of 1 from 0 on, and of 4 from 3 on, where a move costs its square."""
    cliffs = Cliffs()
    cliffs.keep([corner([[1.0]], [edge], 1) for edge in (0.0, 3.0)], torch.tensor([1.0, 2.0]).double(), 2.0)
    landing = cliffs(torch.tensor([[-0.5], [2.0]]).double())
    assert landing.moves[:, 0].tolist() == [0.5, 1.0]
    assert landing.reach.tolist() == pytest.approx([1.0, 3**0.5])
