"""Any reference in the form that a family needs.

A user may give a table, a `Sample`, a `Joint`, a market model, a marginal or a `scipy.stats` law to any family.
`as_reference` makes of it a model to draw from, `as_scenarios` a `Sample` or a `Joint`, and `as_marginals` its
marginals. A subclass that replaces one way of drawing has all its draws led through that one.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, Protocol, TypeAlias
from zlib import crc32

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy import special

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.user_code import describes, overrides
from rrisk.distributions.copulas import Joint
from rrisk.distributions.marginals import (
    Empirical,
    Marginal,
    Scipy,
    as_marginal,
    is_scipy_law,
    named_marginals,
    require_finite_means,
)
from rrisk.distributions.marginals import Lognormal as LognormalMarginal
from rrisk.distributions.markets import Atoms, BrownianPaths, Lognormal, Normal, Reference
from rrisk.distributions.sample import Sample, as_sample
from rrisk.tables.origin import Origin

DRAWN_MARGINAL_ROWS = 2**16
TYPICAL_ROWS = 2**12


class ScipyLaw(Protocol):
    """A frozen law of `scipy.stats`, of one variable or several."""

    def rvs(self, *arguments: Any, **options: Any) -> Any: ...


ReferenceLike: TypeAlias = Sample | Joint | Reference | Marginal | ScipyLaw | pd.DataFrame | pd.Series | ArrayLike
Draw = Callable[[int, np.random.Generator], Array]


def is_model(reference: object) -> bool:
    """Whether this is a law to draw from, and not a table of scenarios."""
    if isinstance(reference, Atoms):
        return overrides(reference, "from_normals", "draw", "draw_evenly")
    if isinstance(reference, pd.DataFrame | pd.Series):  # Their columns pass for attributes.
        return False
    return isinstance(reference, Joint | Reference | Marginal) or is_scipy_law(reference) or hasattr(reference, "rvs")


def as_reference(reference: ReferenceLike) -> Reference:
    """For shifts and martingales: `Atoms` from a table, and from any law a model that maps normals to draws."""
    model: Any = reference
    if not is_model(model):
        if isinstance(model, pd.DataFrame | pd.Series):
            model = Sample(model)
        if isinstance(model, Sample):
            carried: dict[str, Any] = {"warnings": model.warnings, "origin": model.origin}
            return Atoms(model.values, model.weights, model.names, model.notes, **carried)
        return model if isinstance(model, Atoms) else Atoms(model)
    if isinstance(model, Reference):
        return _with_true_draws(model)
    if isinstance(model, Joint):
        return _OfJoint(model)
    if isinstance(model, Marginal) or is_scipy_law(model):
        law = as_marginal(model)
        if isinstance(law, Empirical) and law.known_from == 0:
            return Atoms(law.values, law.weights, notes=law.notes, warnings=law.warnings)
        return _OfJoint(Joint({"x1": law}))
    if type(model).__name__ == "multivariate_normal_frozen":
        return Normal(model.mean, covariance=model.cov)
    return _of_scipy_draws(model)


def as_scenarios(reference: ReferenceLike, scenarios: int | None = None) -> Sample | Joint:
    """For aggregation: a `Sample` from a table, and from any law a `Joint`, of which `scenarios` will be drawn."""
    if isinstance(reference, Joint):
        return reference
    if not is_model(reference) and not isinstance(reference, Atoms):
        return as_sample(reference)
    model = as_reference(reference)
    if isinstance(model, Atoms):
        return Sample(
            model.values, model.weights, model.names, model.notes, warnings=model.warnings, origin=model.origin
        )
    return _OfModel(model, scenarios)


def as_marginals(reference: ReferenceLike | Mapping[str, Any] | Sequence[Any]) -> dict[str, Marginal]:
    """The marginals by name: of any reference, or from a list or a mapping of laws. Each has `notes` and `warnings`."""
    if isinstance(reference, Mapping | Sequence):
        return named_marginals(reference)
    if isinstance(reference, Marginal):
        return named_marginals([reference])
    found = as_scenarios(reference)
    if not isinstance(found, Joint):
        return _columns(found)
    return _marginals_of(_OfJoint(found)) if overrides(found, "sample") else dict(found.marginals)


def typical_scenarios(reference: Reference | Sample | Joint) -> tuple[Array, Array]:
    """Scenarios (n, d) and their weights, the same on every call: all of a table, or a few thousand even draws."""
    if isinstance(reference, Sample | Atoms):
        return reference.values, reference.weights
    if isinstance(reference, Joint):
        points = reference.sample(TYPICAL_ROWS, seed=0).values
    else:
        points = reference.draw_evenly(TYPICAL_ROWS, np.random.default_rng(0))
    return points, np.full(len(points), 1 / len(points))


class _OfJoint(Reference):
    """A `Joint` as a model."""

    def __init__(self, joint: Joint) -> None:
        require_finite_means(joint.marginals)
        self.joint = joint
        self.dimension = joint.dimension
        self.notes = joint.notes
        self.warnings = joint.warnings

    @property
    def names(self) -> tuple[str, ...]:
        return self.joint.names

    @property
    def factors(self) -> int:
        return self.joint.factors

    def from_normals(self, normals: Array) -> Array:
        if overrides(self.joint, "sample"):
            return _independent_draws(self._own_draws, normals)
        return np.ascontiguousarray(self.joint.from_uniforms(special.ndtr(normals)))

    def _own_draws(self, size: int, rng: np.random.Generator) -> Array:
        sample = self.joint.sample(max(size, 16), int(rng.integers(2**32)))
        return sample.values[rng.choice(len(sample), size, p=sample.weights)]


class _OfModel(Joint):
    """A model as a `Joint`. Its dependence is the model's own, and `copula` plays no part."""

    model: Reference

    def __init__(self, model: Reference, scenarios: int | None) -> None:
        super().__init__(_marginals_of(model), scenarios=scenarios)
        object.__setattr__(self, "model", model)

    @property
    def factors(self) -> int:
        return self.model.factors

    @property
    def notes(self) -> tuple[str, ...]:
        return self.model.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.model.warnings

    def from_uniforms(self, uniforms: Array) -> Array:
        return self.model.from_normals(special.ndtri(uniforms.clip(2**-53, 1 - 2**-53)))


class _Mapped(Reference):
    """A model that is known only by its map from normals."""

    def __init__(self, from_normals: Callable[[Array], Array], names: Sequence[str]) -> None:
        self.from_normals = from_normals  # type: ignore[assignment]
        self.dimension = len(names)
        self._names = tuple(names)

    @property
    def names(self) -> tuple[str, ...]:
        return self._names


def _with_true_draws(model: Reference) -> Reference:
    """The model, with all its ways of drawing led through the one that a subclass has replaced."""
    own = [name for name in ("draw", "draw_evenly") if not describes(model, "from_normals", name)]
    own = [name for name in own if overrides(model, name)]
    from_normals = partial(_independent_draws, getattr(model, own[0])) if own else model.from_normals
    if isinstance(model, Atoms):  # Its table of scenarios is no longer its law.
        found: Reference = _Mapped(from_normals, model.names)
        found.notes, found.warnings = model.notes, model.warnings
        return found
    if not own:
        return model
    found = copy(model)
    vars(found).update(from_normals=from_normals, draw=getattr(model, own[0]))
    vars(found).update(draw_evenly=partial(Reference.draw_evenly, found))
    return found


def _independent_draws(draw: Draw, normals: Array) -> Array:
    """As many draws as there are rows of normals, which serve only as a seed."""
    rng = np.random.default_rng(crc32(np.ascontiguousarray(normals).tobytes()))
    return np.asarray(draw(len(normals), rng), dtype=np.float64).reshape(len(normals), -1)


def _of_scipy_draws(law: ScipyLaw) -> Reference:
    def draw(size: int, rng: np.random.Generator) -> Array:
        return law.rvs(size=size, random_state=rng)

    try:
        dimension = _independent_draws(draw, np.zeros((2, 1))).shape[1]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot draw from this {type(law).__name__}: {error}. Give the law its parameters, or pass a sample of it."
        ) from None
    return _Mapped(partial(_independent_draws, draw), [f"x{index + 1}" for index in range(dimension)])


def _marginals_of(model: Reference) -> dict[str, Marginal]:
    """In closed form where there is one, else from a large sample."""
    if isinstance(model, _OfJoint) and not overrides(model.joint, "sample"):
        return dict(model.joint.marginals)
    laws = None if overrides(model, "from_normals") else _closed_form_marginals(model)
    if laws is not None:
        return dict(zip(model.names, laws, strict=True))
    rows = min(DRAWN_MARGINAL_ROWS, 2 ** int(np.log2(2**23 / model.dimension)))
    warning = (
        f"The model's marginals are known only by {rows:,} draws, so bounds hold for those draws, and may miss a far "
        "tail. Give the marginals' laws if you know them."
    )
    draws = model.draw_evenly(rows, np.random.default_rng(0))
    return _columns(Sample(draws, names=model.names, warnings=[warning], origin=Origin(drawn=True)))


def _closed_form_marginals(model: Reference) -> list[Marginal] | None:
    if isinstance(model, Normal):
        return [_normal(mean, std) for mean, std in zip(model.mean, model.std, strict=True)]
    if isinstance(model, BrownianPaths):
        return [_normal(model.start, model.step_std * (step + 1) ** 0.5) for step in range(model.dimension)]
    if isinstance(model, Lognormal):
        means = np.exp(model.logs.mean + model.logs.std**2 / 2)
        pairs = zip(means, means * np.sqrt(np.expm1(model.logs.std**2)), strict=True)
        return [LognormalMarginal(mean, std) if std else Empirical([mean]) for mean, std in pairs]
    return None


def _normal(mean: float, std: float) -> Marginal:
    return Scipy(scipy.stats.norm(mean, std)) if std else Empirical([mean])


def _columns(sample: Sample) -> dict[str, Marginal]:
    carried: dict[str, Any] = {"notes": sample.notes, "warnings": sample.warnings}
    carried["origin"] = Origin(drawn=sample.origin.drawn)
    columns = zip(sample.names, sample.values.T, strict=True)
    return {name: Empirical(Sample(column, sample.weights, [name], **carried)) for name, column in columns}
