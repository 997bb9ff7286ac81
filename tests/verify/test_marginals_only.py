from tests.verify import changes

BOTH = "problem=marginals_only problem.measure=[var,es] problem.side=both problem.level=0.8"


def test_every_change_is_caught(run, losses):
    """With few atoms, linear programmes give the models and the bounds."""
    unit = 1e12
    file = losses(unit, rows=12)
    folder = run(f"{BOTH} data.file=losses.csv data.weights=p")
    changes.assert_verified(folder)
    for point in range(4):
        changes.assert_figures_are_checked(folder, point, ["lower", "upper"])
        changes.assert_cells_are_checked(folder, "scenarios", ["Fire"], point)
    changes.assert_figures_are_checked(folder, names=["value"])
    changes.assert_cells_are_checked(folder, "scenarios", ["weight"], point=3)
    changes.assert_dual_is_checked(folder, "proof", "reason", "multipliers", change=lambda value: value[::-1])
    changes.assert_dual_is_checked(folder, "proof", "potentials", point=3)
    changes.assert_input_is_checked(folder, file, "Fire")


def test_rearranged_continuous_laws(run):
    laws = "{A: {kind: gpd, shape: 0.4}, B: {kind: lognormal, mean: 1, std: 2}, C: {kind: norm, scale: 2}}"
    folder = run(f"{BOTH} '+marginals={laws}' problem.points=32")
    changes.assert_verified(folder)
    changes.assert_cells_are_checked(folder, "scenarios", ["B"])
    changes.assert_dual_is_checked(folder, "proof", "depths")
    changes.assert_dual_is_checked(folder, "cells", point=3, change=lambda cells: cells[::-1])
