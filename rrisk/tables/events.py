"""Draw years from an event-loss table: each event occurs as a Poisson process, and its loss may be uncertain."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.tables import names as names_of
from rrisk.tables.columns import Reading, nonnegative
from rrisk.tables.grouping import risks_of
from rrisk.tables.keys import typed
from rrisk.tables.names import is_named, listed, named, words

LEVEL = 0.99
TARGET_ERROR = 0.01
FEWEST_YEARS = 20_000
MOST_DEFAULT_YEARS = 2_000_000
MOST_YEARS = 10_000_000
MOST_LOSSES = 200_000_000
_MOST_DEFAULT_CELLS = 50_000_000
_CHUNK_LOSSES = 2**20
_PILOT_STREAM = 1
_YEARS_STREAM = 2
_STATISTICS = re.compile(rf"{names_of.DEVIATION_WORDS}|{names_of.CEILING_WORDS}|loss|mean|value|expected|average")


@dataclass(frozen=True)
class Uncertainty:
    """The columns that describe a loss about its mean. Two deviations add up; the largest loss is `ceiling`."""

    deviations: tuple[str, ...] = ()
    ceiling: str | None = None


@dataclass(frozen=True)
class Events:
    """Event e occurs at `rates[e]` a year, and brings the entries from `starts[e]` to `starts[e + 1]`.

    An entry is a loss to one risk. With a deviation it follows a beta law up to its ceiling, or a gamma law if that is
    infinite. `loadings` ties the entries of one occurrence together, through a one-factor Gaussian copula.
    """

    rates: Array
    starts: np.ndarray
    risks: np.ndarray
    means: Array
    deviations: Array
    ceilings: Array
    loadings: Array
    dimension: int

    @property
    def losses_per_year(self) -> float:
        return float(self.rates @ np.diff(self.starts))

    def years(self, size: int, rng: np.random.Generator) -> Array:
        """Independent years in rows, and each risk's yearly loss in columns."""
        values = np.zeros((size, self.dimension), order="F")
        cumulative = np.cumsum(self.rates)
        step = max(int(_CHUNK_LOSSES / max(self.losses_per_year, self.dimension)), 1)
        for start in range(0, size, step):
            chunk = values[start : start + step]
            years = np.repeat(np.arange(len(chunk)), rng.poisson(cumulative[-1], len(chunk)))
            events = np.searchsorted(cumulative[:-1], rng.random(len(years)) * cumulative[-1], side="right")
            counts = self.starts[events + 1] - self.starts[events]
            occurrences = np.repeat(np.arange(len(events)), counts)
            entries = np.arange(len(occurrences)) + (self.starts[events] - (np.cumsum(counts) - counts))[occurrences]
            cells = years[occurrences] * self.dimension + self.risks[entries]
            chunk[:] = np.bincount(cells, self._losses(entries, occurrences, rng), chunk.size).reshape(chunk.shape)
        return values

    def _losses(self, entries: np.ndarray, occurrences: np.ndarray, rng: np.random.Generator) -> Array:
        losses = self.means[entries]
        uncertain = np.flatnonzero(self.deviations[entries])
        entries = entries[uncertain]
        mean = self.means[entries]
        variance = self.deviations[entries] ** 2
        ceiling = self.ceilings[entries]
        bounded = np.isfinite(ceiling)
        share = mean[bounded] / ceiling[bounded]
        # At the largest deviation that fits, a beta law tends to all or nothing.
        precision = np.maximum((mean * (ceiling - mean) / variance)[bounded] - 1, 1e-3)
        beta = (share * precision, (1 - share) * precision)
        shape = (mean**2 / variance)[~bounded]
        if self.loadings.any() and entries.size:
            loading = self.loadings[entries]
            common = rng.standard_normal(occurrences[-1] + 1)[occurrences[uncertain]]
            levels = special.ndtr(loading * common + np.sqrt(1 - loading**2) * rng.standard_normal(len(entries)))
            shares = special.betaincinv(*beta, levels[bounded])
            multiples = special.gammaincinv(shape, levels[~bounded])
        else:
            shares = rng.beta(*beta)
            multiples = rng.gamma(shape)
        losses[uncertain[bounded]] = shares * ceiling[bounded]
        losses[uncertain[~bounded]] = multiples * (variance / mean)[~bounded]
        return losses


def set_aside_uncertainty(reading: Reading) -> list[str]:
    """The columns that describe losses about their means. They are no risks."""
    table = reading.table
    keys = reading.keys
    free = [name for name in table.columns if name not in (*reading.roles, *reading.skipped, *(keys.columns or ()))]
    numeric = [name for name in free if table.kind(name) == "number"]
    found = [name for name in numeric if is_named(name, names_of.DEVIATION, names_of.CEILING)]
    found = list(dict.fromkeys([*(keys.uncertainty or ()), *found]))
    reading.skipped.update(dict.fromkeys(found, "describes a loss, and is none"))
    return found


def uncertainty_of(reading: Reading, amounts: Sequence[str], described: Sequence[str]) -> dict[str, Uncertainty]:
    """For each column of mean losses, the columns of its deviation and ceiling."""
    given = reading.keys.uncertainty
    if given is False:
        return dict.fromkeys(amounts, Uncertainty())
    if given is not None:
        if len(amounts) > 1 or len(given) > 3:
            raise InputError(
                "data.uncertainty lists one deviation, or a deviation and a largest loss, or an independent and a "
                "correlated deviation and a largest loss. It describes one column of means: give data.columns."
            )
        return {amounts[0]: Uncertainty(tuple(given[:-1]), given[-1]) if given[1:] else Uncertainty(tuple(given))}
    deviations = named(names_of.DEVIATION, described)
    ceilings = sorted(set(described) - set(deviations), key=lambda name: ("max" not in words(name), name))
    found = {amount: _matched(amount, deviations, ceilings, alone=len(amounts) == 1) for amount in amounts}
    if deviations and not all(uncertainty.deviations for uncertainty in found.values()):
        certain = [amount for amount in amounts if not found[amount].deviations]
        reading.warnings.append(
            f"It is unclear whether {listed(deviations)} describes {listed(certain)}, so the means were used alone, "
            "which understates the tail. Give one data.columns with 'data.uncertainty=[DEVIATION,LARGEST]', or "
            "data.uncertainty=false."
        )
    return found


def _matched(amount: str, deviations: list[str], ceilings: list[str], alone: bool) -> Uncertainty:
    """The column `Wind SD` goes with `Wind mean`, and a lone `SD` with a lone loss."""

    def subject(name: str) -> list[str]:
        return re.sub(r"\b(i|c|ind\w*|cor|corr|correlated|of)\b", "", _STATISTICS.sub(" ", words(name))).split()

    def own(names: list[str]) -> list[str]:
        same = [name for name in names if subject(name) == subject(amount)]
        general = [name for name in names if not subject(name)]
        return same or ((general or names[: len(names) == 1]) if alone else [])

    parts = own(deviations)
    correlated = named(names_of.CORRELATED, parts)
    independent = named(names_of.INDEPENDENT, parts)
    if len(correlated) == len(independent) == 1:
        parts = [*independent, *correlated]
    elif len(parts) > 1:
        parts = []
    return Uncertainty(tuple(parts), next(iter(own(ceilings)), None) if parts else None)


def events_of(
    reading: Reading, codes: np.ndarray, rates: Array, uncertainties: dict[str, Uncertainty]
) -> tuple[list[str], Events]:
    """The risks' names, and the events. Row r belongs to event `codes[r]`."""
    names, first_risks = risks_of(reading, list(uncertainties))
    parts = [_entries(reading, amount, uncertainty) for amount, uncertainty in uncertainties.items()]
    means, deviations, ceilings, loadings = np.concatenate(parts, axis=1)
    risks = np.concatenate([first_risks.astype(np.intp) + offset for offset in range(len(parts))])
    events = np.tile(codes, len(parts))
    order = np.flatnonzero((means != 0) & (rates[events] > 0))
    if not order.size:
        raise InputError(f"No event in {reading.table.source} has both a rate and a loss. Check data.rates.")
    order = order[np.argsort(events[order], kind="stable")]
    occurring, counts = np.unique(events[order], return_counts=True)
    if counts.max() == 1:
        loadings[:] = 0
    elif deviations.any():
        how = "linked by their correlated deviations" if loadings.any() else "independent, given that it occurs"
        reading.notes.append(f"The uncertain losses of one event are {how}.")
    starts = np.append(0, np.cumsum(counts))
    means, deviations, ceilings, loadings = np.array([means, deviations, ceilings, loadings])[:, order]
    return names, Events(rates[occurring], starts, risks[order], means, deviations, ceilings, loadings, len(names))


def _entries(reading: Reading, amount: str, uncertainty: Uncertainty) -> Array:
    """Each row's mean, deviation, ceiling and loading."""
    table = reading.table
    mean = table.numbers(amount)
    parts = [nonnegative(table, name, "deviation") for name in uncertainty.deviations]
    deviation = np.where(mean > 0, sum(parts), 0.0)
    ceiling = np.full(len(mean), np.inf)
    if uncertainty.ceiling is not None:
        given = nonnegative(table, uncertainty.ceiling, "largest value")
        ceiling = np.where(given > 0, given, np.inf)  # Some models write 0 for "not computed".
        reading.roles[uncertainty.ceiling] = f"the largest value of {amount}"
    room = np.sqrt(np.maximum(np.where(mean > 0, mean, 1) * (ceiling - mean), 0))
    if (above := np.flatnonzero((mean > ceiling * 1.001) & (deviation > 0))).size:
        reading.warnings.append(
            f"{amount} passes {uncertainty.ceiling} in {len(above):,} rows, first in {table.where(int(above[0]))}, so "
            f"those losses are taken as certain. If it is no ceiling, give {typed(uncertainty=uncertainty.deviations)}."
        )
    if wide := np.count_nonzero((deviation > room) & (room > 0)):
        reading.notes.append(f"In {wide:,} rows no law below the ceiling has that deviation: all or nothing is drawn.")
    loading = np.divide(parts[1], deviation, out=np.zeros(len(mean)), where=deviation > 0) if parts[1:] else 0 * mean
    reading.roles.update(dict.fromkeys(uncertainty.deviations, f"the deviation of {amount}"))
    if deviation.any():
        law = "gamma law" if uncertainty.ceiling is None else f"beta law on 0 to {uncertainty.ceiling}"
        reading.notes.append(
            f"Each {amount} is the mean of a {law}, with deviation {' + '.join(uncertainty.deviations)}."
        )
    return np.array([mean, np.where(room > 0, deviation, 0), ceiling, loading])


def drawn_years(reading: Reading, events: Events, seed: int) -> Array:
    """`data.scenarios` years, or enough to put the Monte Carlo error of the total's ES at 0.99 near 1%."""
    sign = -1 if reading.keys.values == "gains" else 1
    size = reading.keys.scenarios or _enough_years(events, sign, seed)
    _require_drawable(events, size)
    values = events.years(size, np.random.default_rng([seed, _YEARS_STREAM]))
    error = relative_error(sign * values.sum(axis=1))
    reading.notes.append(
        f"Drew {size:,} years with seed {seed}, at {events.rates.sum():.4g} events a year. The Monte Carlo error of "
        f"the total's ES at {LEVEL} is about {error:.1%}."
    )
    if unseen := _unseen_share(events, size, sign * values.sum(axis=1)):
        reading.warnings.append(
            f"Events too rare for {size:,} years make up about {unseen:.0%} of ES at {LEVEL}, so neither the figure "
            "nor its Monte Carlo error can be trusted. Raise data.scenarios."
        )
    elif reading.keys.scenarios is None and error > 2 * TARGET_ERROR:
        reading.warnings.append(f"The Monte Carlo error is about {error:.0%} at {size:,} years. Raise data.scenarios.")
    return values


def relative_error(totals: Array) -> float:
    """The standard error of ES at `LEVEL` as a share of it: that of the mean of VaR + (total - VaR)+ / (1 - level)."""
    shortfall, deviation = _shortfall(totals)
    return deviation / math.sqrt(len(totals)) / abs(shortfall) if shortfall else 0.0


def _shortfall(totals: Array) -> tuple[float, float]:
    threshold = float(np.quantile(totals, LEVEL, method="inverted_cdf"))
    integrand = threshold + np.maximum(totals - threshold, 0) / (1 - LEVEL)
    return float(integrand.mean()), float(integrand.std())


def _event_excesses(events: Events, totals: Array) -> Array:
    """By how much each event's mean loss alone passes VaR."""
    sizes = np.add.reduceat(events.means, events.starts[:-1])
    return np.maximum(sizes - max(float(np.quantile(totals, LEVEL)), 0), 0)


def _unseen_share(events: Events, size: int, totals: Array) -> float:
    """The share of ES that is due to the largest events, as far as they are expected under three times in all."""
    excesses = _event_excesses(events, totals)
    order = np.argsort(-excesses)
    rare = order[np.cumsum(events.rates[order]) * size < 3]
    due = float(events.rates[rare] @ excesses[rare]) / (1 - LEVEL)
    share = due / (abs(_shortfall(totals)[0]) + due) if due else 0.0
    return share if share > max(5 * TARGET_ERROR, 2 * relative_error(totals) * (size < FEWEST_YEARS)) else 0.0


def _enough_years(events: Events, sign: int, seed: int) -> int:
    """From a pilot of its own, so that the number of years does not depend on the years that are kept."""
    most = min(MOST_DEFAULT_YEARS, _MOST_DEFAULT_CELLS / max(events.dimension, events.losses_per_year))
    _require_drawable(events, 1000)
    size = int(np.clip(most / 10, 1000, 5 * FEWEST_YEARS))
    totals = sign * events.years(size, np.random.default_rng([seed, _PILOT_STREAM])).sum(axis=1)
    shortfall, deviation = _shortfall(totals)
    # A pilot may miss the rarest events, but the table shows what they add.
    excesses = _event_excesses(events, totals) / (1 - LEVEL)
    deviation = max(deviation, math.sqrt(events.rates @ excesses**2))
    shortfall = max(abs(shortfall), float(events.rates @ excesses))
    wanted = (deviation / shortfall / TARGET_ERROR) ** 2 if shortfall else most
    return int(math.ceil(max(min(max(wanted, FEWEST_YEARS), most), 1000) / 1000) * 1000)


def _require_drawable(events: Events, size: int) -> None:
    if size > MOST_YEARS:
        raise InputError(f"data.scenarios asks for {size:,} years, and the limit is {MOST_YEARS:,}. Ask for fewer.")
    if size * events.losses_per_year > MOST_LOSSES:
        raise InputError(
            f"{size:,} years at {events.rates.sum():,.4g} events a year make {size * events.losses_per_year:,.0f} "
            f"losses to draw, and the limit is {MOST_LOSSES:,}. Check data.rates, or lower data.scenarios."
        )
    require_memory(24.0 * size * events.dimension, f"A table of {size:,} years", "Lower data.scenarios.")
