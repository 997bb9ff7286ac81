import numpy as np

from tests.verify import changes

TABLE = "problem=sharing data.file=losses.csv data.columns=[Fire,Wind] data.weights=p"


def test_every_change_is_caught(run, losses):
    unit = 1e12
    file = losses(unit)
    folder = run(f"{TABLE} 'problem.agents=[{{kind: es, level: 0.5}}, {{kind: entropic, tolerance: {unit}}}]'")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder, names=["lower", "upper", "value", "reference"])
    changes.assert_cells_are_checked(folder, "pricing", ["loss", "probability", "pricing_probability"])
    changes.assert_input_is_checked(folder, file, "Fire")
    with changes.changed_json(folder / "run.json") as (record, store):
        record["settings"]["problem.agents"][0]["level"] = 0.4
        store()
        assert "price no layer above" in changes.failures(folder)
    with np.load(folder / "models/model-0.npz") as stored:
        rule = dict(stored)
    np.savez(folder / "models/model-0.npz", **{**rule, "shares": rule["shares"] * 0.999})
    assert "add up to every loss" in changes.failures(folder)


def test_a_learned_allocation_among_every_kind_of_agent(run):
    agents = (
        "{a: {kind: wang, shift: 0.4}, b: {kind: dual_power, power: 3}, c: {kind: proportional_hazard, exponent: 0.7},"
        "d: {kind: spectral, spectrum: [1, 2, 6]}, e: {kind: es_mixture, levels: [0, 0.9], weights: [0.6, 0.4]},"
        "f: {kind: mean_variance, aversion: 2}}"
    )
    solver = "solver=neural solver.steps=2 solver.polish_steps=0"
    changes.assert_verified(run(f"problem=sharing marginal=beta problem.cells=100 'problem.agents={agents}' {solver}"))
