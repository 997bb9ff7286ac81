"""Wrong-way risk: the range of CVA over the joint laws of exposure paths and default times.

`CVA` checks the inputs, and turns them into paths and the probabilities of the outcomes. Each theta, stress or eta that
it is asked about becomes a `CvaQuestion` for the solvers.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrisk.core.checks import Array, choice, count, number, numbers, sides, switch
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.sample import probabilities as scaled_weights
from rrisk.problems.cva.default_curves import DefaultCurve, default_law, first_to_default
from rrisk.problems.cva.exposures import EXPOSURE, LossGrid, Paths, Simulator, path_array
from rrisk.tables.cubes import Cube
from rrisk.tables.exposures import from_frame, matched_by_index, places_of
from rrisk.tables.schedules import Dates, as_list, calendar_date, label, years

MOST_DATES = 1000
MOST_CONSTRAINTS = 20
SIMULATED_PATHS = 100_000
STRESS_CURVE = (-1, -0.99, -0.95, -0.9, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1)


@dataclass(frozen=True, eq=False)
class Expectation:
    """The constraint `|E[Z at default, and 0 without default] - target| <= tolerance`.

    It narrows the joint laws to those that respect something known, as in Glasserman and Yang (2015), section 6.
    The default probabilities are still met exactly, whereas the paper relaxes them too.

    Args:
        values: Z: an array shaped like the exposures, "exposure" for their signed values, or the name of one of a
            simulator's outputs.
        target: Without one, the expectation stays at its value under the reference law.
        tolerance: In the units of Z.
        stopped: Z counts at the last date when there is no default, which is the form for a martingale.
        name: For tables and messages.

    Examples:
        >>> Expectation("exposure", target=0, tolerance=1000, stopped=True)
        Expectation(target=0.0, tolerance=1000.0, stopped=True, name=None)
    """

    values: ArrayLike | str = field(repr=False)
    target: float | None = None
    tolerance: float = 0.0
    _: KW_ONLY
    stopped: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            object.__setattr__(self, "target", number("A constraint's target", self.target))
        object.__setattr__(self, "tolerance", number("A constraint's tolerance", self.tolerance, at_least=0))
        switch("A constraint's stopped", self.stopped)


@dataclass(frozen=True, eq=False, repr=False)
class CVA(Problem):
    """How far can CVA move when the exposure paths and the default curve are kept, but not their dependence?

    `CVA = E[(1 - recovery) * max(exposure at default, 0)]`. For each `theta`, the joint law maximises (for theta < 0,
    minimises) `CVA - entropy / theta`, where the entropy is relative to the reference law. So 0 is the reference, inf
    the worst case and -inf the best; these three are the default. The method is that of Glasserman and Yang (2015).

    Args:
        exposures: Signed, discounted values of shape (paths, dates): an array, a memory map, a DataFrame, what
            `rrisk.io.read_exposures` gives, or a function `(rng, size)` that simulates them.
        dates: Years, tenors such as "6M", or calendar dates, if the exposures do not have them.
        today: The valuation date, for calendar dates and for standard CDS contracts.
        weights: One for each path. By default they are equally likely. A Series is matched to the paths' labels,
            and so is a DataFrame in `reference` or in a constraint.
        paths: How many a simulator draws: 100,000 by default.
        hazard: A flat rate of default a year.
        default: The counterparty's `DefaultCurve`, in place of `hazard`.
        recovery: The share of the exposure that is recovered.
        own_default: Our own `DefaultCurve`, which makes the CVA bilateral.
        own_recovery: The share that the counterparty recovers from us.
        theta: One or several, in 1 / money.
        stress: Theta on a scale from -1 to 1 that is free of units: theta = stress / (1 - stress²) / s, where s is the
            standard deviation of the loss given the default date.
        eta: Budgets for the entropy.
        side: For `eta`: "worst", "best" or "both".
        reference: Independence by default; or a Gaussian copula's correlation; or a joint law of shape
            (paths, outcomes), where no default is the last outcome.
        constraints: `Expectation` objects that every joint law must meet.
        stress_curve: Add the whole curve beside the Gaussian copula's. By default, only where that is quick.
        full_law: Export the joint laws even if they are large.

    Examples:
        >>> import rrisk
        >>> curve = DefaultCurve(default_probabilities=[0.25, 0.25])
        >>> problem = rrisk.CVA([[100, 40], [-20, 0]], dates=[1, 2], default=curve, recovery=0)
        >>> [round(point.value, 6) for point in rrisk.solve(problem).points]
        [0.0, 17.5, 35.0]
    """

    family: ClassVar[str] = "cva"

    exposures: ArrayLike | pd.DataFrame | Cube | LossGrid | Simulator
    _: KW_ONLY
    dates: Dates | None = None
    today: str | datetime.date | None = None
    weights: ArrayLike | None = None
    paths: int | None = None
    hazard: ArrayLike | None = None
    default: DefaultCurve | None = None
    recovery: float = 0.4
    own_default: DefaultCurve | None = None
    own_recovery: float = 0.4
    theta: ArrayLike | None = None
    stress: ArrayLike | None = None
    eta: ArrayLike | None = None
    side: str = "worst"
    reference: ArrayLike | None = None
    constraints: Sequence[Expectation] = ()
    stress_curve: bool | None = None
    full_law: bool = False

    # Derived for the solvers, and not part of the public interface.
    # An outcome is a party that defaults first and its date, or no default, which comes last.
    source: Paths = field(init=False)
    outcomes: pd.DataFrame = field(init=False)
    times: Array = field(init=False)
    curve: Array = field(init=False)  # the law of the counterparty's default date
    own_curve: Array = field(init=False, default_factory=lambda: np.ones(1))
    outcome_given_date: Array = field(init=False)
    questions: dict[str, tuple[float, ...]] = field(init=False)  # the values of theta, stress and eta, if given
    variables: dict[str, str] = field(init=False)  # each constraint's name, and that of its variable
    notes: tuple[str, ...] = field(init=False)
    warnings: tuple[str, ...] = field(init=False)
    mapping: dict[str, Any] = field(init=False, default_factory=dict)  # how the inputs were read

    def __post_init__(self) -> None:
        self._check_questions()
        if isinstance(self.exposures, LossGrid):
            self._use_grid(self.exposures)
            self._check_reference(None)
        else:
            cube = _as_cube(self.exposures, self.dates)
            self._use_paths(cube)
            self._check_reference(cube.labels)

    def __repr__(self) -> str:
        return f"CVA({self.source.count:,} paths, {len(self.times)} dates)"

    def _check_questions(self) -> None:
        limits: dict[str, dict[str, Any]] = {
            "theta": {"infinite": True},
            "stress": {"at_least": -1, "at_most": 1},
            "eta": {"at_least": 0, "infinite": True},
        }
        asked = {name: getattr(self, name) for name in limits if getattr(self, name) is not None}
        asked = asked or {"theta": (-math.inf, 0.0, math.inf)}
        checked = {name: numbers(name, values, **limits[name]) for name, values in asked.items()}
        self._set(questions=checked, **checked)
        if sides(self.side) != ("worst",) and "eta" not in checked:
            raise InputError("side applies to eta only. For the best case, give a negative theta or stress.")
        switch("stress_curve", False if self.stress_curve is None else self.stress_curve)
        switch("full_law", self.full_law)
        constraints = tuple(self.constraints) if isinstance(self.constraints, Sequence) else (self.constraints,)
        if len(constraints) > MOST_CONSTRAINTS or not all(isinstance(each, Expectation) for each in constraints):
            raise InputError(f"Give constraints as a list of at most {MOST_CONSTRAINTS} Expectation objects.")
        self._set(constraints=constraints)

    def _use_grid(self, grid: LossGrid) -> None:
        if self.constraints or any(x is not None for x in (self.hazard, self.default, self.own_default, self.dates)):
            raise InputError("This example fixes both marginals. Give it no default risk, dates or constraints.")
        outcomes = {"party": "none", "date": list(map(label, grid.y)), "time": grid.y, "probability": grid.y_weights}
        self._set(
            source=Paths(len(grid.x), len(grid.y), 0, {EXPOSURE: grid.losses}, grid.x_weights),
            outcomes=pd.DataFrame(outcomes),
            times=grid.y[:-1],
            curve=grid.y_weights,
            outcome_given_date=np.eye(len(grid.y)),
            variables={},
            notes=(),
            warnings=(),
        )

    def _use_paths(self, cube: Cube) -> None:
        today = cube.today if self.today is None else calendar_date(self.today)
        if self.today is not None and today is None:
            raise InputError(f"Cannot read today={self.today!r}. Write it as YYYY-MM-DD.")
        if cube.today not in (None, today):
            raise InputError(f"The cube was valued on {cube.today}, but today is given as {today}. Leave today out.")
        dates = cube.dates if self.dates is None else self.dates
        if dates is None:
            raise InputError("The exposures have no dates. Give 'problem.dates=[...]' (in Python, dates=).")
        times = years("dates", dates, today)
        skipped = int(times[0] == 0)
        if skipped == len(times):
            raise InputError("The only date is today. Give exposures at later dates.")
        if (size := (len(times) - skipped) * (1 if self.own_default is None else 2)) > MOST_DATES:
            raise InputError(
                f"There are {size:,} default dates (a bilateral CVA counts each twice), and the limit is "
                f"{MOST_DATES:,}. Keep fewer dates, and check that the paths are the rows."
            )
        self._set(notes=(*cube.notes, *["Left out the first date, which is today."] * skipped), warnings=cube.warnings)
        self._set(mapping=self._mapping(cube))
        self._set_source(cube, len(times), skipped)
        labels = [label(date) for date in as_list(dates)]
        self._set_outcomes(times[skipped:], labels[skipped:], today)

    def _mapping(self, cube: Cube) -> dict[str, Any]:
        mapping = dict(cube.origin.mapping)
        for key, curve in (("cds_convention", self.default), ("own_cds_convention", self.own_default)):
            if isinstance(curve, DefaultCurve) and curve.form == "spreads":
                mapping[key] = curve.convention or "continuous"
        return mapping

    def _set_source(self, cube: Cube, width: int, skipped: int) -> None:
        weights = cube.weights if self.weights is None else matched_by_index("the weights", self.weights, cube.labels)
        arrays: dict[str, Any] = {}
        if callable(cube.values):
            if weights is not None or not all(isinstance(each.values, str) for each in self.constraints):
                raise InputError("A simulator takes no weights, and its constraints must name one of its outputs.")
            size = count("paths", SIMULATED_PATHS if self.paths is None else self.paths)
            source = Paths(size, width, skipped, arrays, simulator=cube.values)
        else:
            if self.paths is not None:
                raise InputError("paths says how many to draw from a simulator. Leave it out: every row is used.")
            arrays[EXPOSURE] = path_array("exposures", cube.values)
            size, columns = arrays[EXPOSURE].shape
            if columns != width:
                raise InputError(f"There are {width} dates for {columns:,} columns of exposures. Give one a column.")
            source = Paths(size, width, skipped, arrays, None if weights is None else scaled_weights(weights, size))
        variables = {}
        for position, each in enumerate(self.constraints, 1):
            named = isinstance(each.values, str)
            name = str(each.name or (each.values if named else f"constraint {position}"))
            if name in variables:
                raise InputError(f"Two constraints are named {name!r}. Give each its own name.")
            if named:
                known = source.draw(np.random.default_rng(0), 2)
                variables[name] = choice("A constraint's variable", each.values, known)
            else:
                variables[name] = f"constraint {position}"
                arrays[variables[name]] = path_array(
                    f"values of {name}", _matched(name, each.values, cube), (size, width)
                )
        self._set(source=source, variables=variables)

    def _set_outcomes(self, times: Array, labels: list[str], today: datetime.date | None) -> None:
        if (self.hazard is None) == (self.default is None):
            raise InputError("Give the default risk once: as a flat hazard=0.01, or as default=DefaultCurve(...).")
        default = DefaultCurve(hazard=self.hazard) if self.default is None else self.default
        self._set(**{name: _recovery(name, getattr(self, name)) for name in ("recovery", "own_recovery")})
        if not isinstance(default, DefaultCurve) or not isinstance(self.own_default, DefaultCurve | None):
            raise InputError("default and own_default take a curve, such as DefaultCurve(hazard=0.01).")
        curve, notes = default_law(default, times, self.recovery, today)
        notes = (f"Counterparty: {default!r}, recovery {self.recovery:g}, P(default) {1 - curve[-1]:.4g}.", *notes)
        parties = ["counterparty"]
        given_date = np.eye(len(curve))
        if self.own_default is not None:
            own, own_notes = default_law(self.own_default, times, self.own_recovery, today)
            self._set(own_curve=own)
            parties.append("own")
            given_date = first_to_default(own)
            notes += (
                f"Own default: {self.own_default!r}, recovery {self.own_recovery:g}, P(default) {1 - own[-1]:.4g}. "
                "The two default times are held independent of each other; only their link to the market varies.",
                *own_notes,
            )
        outcomes = {
            "party": [*np.repeat(parties, len(times)).tolist(), "none"],
            "date": [*labels * len(parties), "no default"],
            "time": np.append(np.tile(times, len(parties)), np.inf),
            "probability": curve @ given_date,
        }
        self._set(outcomes=pd.DataFrame(outcomes), times=times, curve=curve, outcome_given_date=given_date)
        warnings = (*self.warnings, *default.warnings, *(self.own_default.warnings if self.own_default else ()))
        self._set(notes=(*self.notes, *notes), warnings=warnings)

    def _check_reference(self, labels: Any) -> None:
        if self.reference is None:
            return
        if not hasattr(self.reference, "__len__") or isinstance(self.reference, str):
            self._set(reference=number("The reference correlation", self.reference, at_least=-1, at_most=1))
            return
        if self.source.simulator is not None:
            raise InputError("A reference law needs fixed paths. Give the exposures as an array, or a correlation.")
        shape = (self.source.count, len(self.outcomes))
        given = matched_by_index("the reference law", self.reference, labels)
        law = np.array(path_array("reference law's masses (no default comes last)", given, shape), float)
        if law.min() < 0:
            raise InputError(f"The reference law has a mass of {law.min():g}. Give probabilities of 0 or more.")
        marginals = (self.source.shares(slice(0, len(law))), self.outcomes["probability"].to_numpy())
        for axis, name, wanted in zip((1, 0), ("path", "outcome"), marginals, strict=True):
            found = law.sum(axis)
            if (off := np.flatnonzero(np.abs(found - wanted) > 1e-4 * wanted + 1e-15)).size:
                raise InputError(
                    f"The reference law gives {name} {off[0]} (counting from 0) the probability {found[off[0]]:.6g}, "
                    f"not {wanted[off[0]]:.6g}. Its rows must sum to the paths' weights, and its columns to the "
                    "default probabilities."
                )
        self._set(reference=law)


class CvaQuestion(NamedTuple):
    """The largest sign x CVA, at a `theta` of 0 or more, or else within the entropy budget `eta`."""

    sign: int
    theta: float | None = None
    eta: float | None = None

    @property
    def is_linear(self) -> bool:
        return self.theta == math.inf


def theta_of(stress: float, scale: float) -> float:
    """The paper's equation (5.2), by which the stress is the correlation when both risks are normal."""
    return math.copysign(math.inf, stress) if abs(stress) == 1 else stress / (1 - stress**2) / scale


def stress_of(theta: float, scale: float) -> float:
    return math.tan(math.atan(2 * theta * scale) / 2) if math.isfinite(theta) else math.copysign(1, theta)


def at_theta(theta: float) -> CvaQuestion:
    return CvaQuestion(-1 if theta < 0 else 1, abs(theta))


def asked(problem: CVA, scale: float) -> list[tuple[dict[str, float], CvaQuestion]]:
    """Each point of the result, and its question."""
    points = [({"theta": theta}, at_theta(theta)) for theta in problem.questions.get("theta", ())]
    points += [
        ({"stress": stress}, at_theta(theta_of(stress, scale))) for stress in problem.questions.get("stress", ())
    ]
    for sign in ({"worst": 1, "best": -1}[side] for side in sides(problem.side)):
        for eta in problem.questions.get("eta", ()):
            points.append(({"eta": eta}, CvaQuestion(sign, eta) if eta == math.inf else CvaQuestion(sign, eta=eta)))
    return points


def all_questions(problem: CVA, scale: float, curve_when_small: bool = False) -> list[CvaQuestion]:
    """Those of the points and of the stress curve, each once, and each side's in the order of growing stress."""
    questions = {question for _, question in asked(problem, scale)}
    is_quick = problem.source.count * len(problem.outcomes) <= 150_000 and not problem.constraints
    if curve_when_small and is_quick if problem.stress_curve is None else problem.stress_curve:
        questions |= {at_theta(theta_of(stress, scale)) for stress in STRESS_CURVE}
    return sorted(questions, key=lambda each: (each.sign, each.theta is None, each.theta or each.eta or 0))


def _as_cube(exposures: object, dates: Dates | None) -> Cube:
    if isinstance(exposures, str) or hasattr(exposures, "__fspath__"):
        raise InputError("exposures takes values, not a file name. Read it with rrisk.io.read_exposures.")
    if isinstance(exposures, pd.DataFrame):
        return from_frame(exposures, dates)
    return exposures if isinstance(exposures, Cube) else Cube(exposures, getattr(exposures, "dates", None))


def _matched(name: str, values: Any, cube: Cube) -> Any:
    """A DataFrame in the order of the cube's paths, and of its dates if it has the same ones."""
    if isinstance(values, pd.DataFrame) and cube.dates is not None:
        columns = places_of(as_list(cube.dates), values.columns)
        values = values if columns is None else values.iloc[:, columns]
    return matched_by_index(name, values, cube.labels)


def _recovery(name: str, value: Any) -> float:
    found = number(name, value, at_least=0)
    if found >= 1:
        raise InputError(f"{name} is {found:g}. Give a share below 1, such as 0.4 for 40%.")
    return found
