"""The tables of Open Results Data (ORD), and of the Oasis outputs before it, which name themselves by their header.

Sources: the ORD specification (OasisLMF/ODS_OpenResultsData), and "ORD Output Components" in the ktools manual.

Of N periods each has the weight 1/N, and an event that occurs k times has the rate k/N. Oasis prints both with six
decimals, so 1/680,000 reads 0.000001. N is recovered where the table determines it, and `data.periods` gives it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables.columns import Reading, is_whole, numbers_or_none
from rrisk.tables.grouping import Groups, groups_of, likely_count, padded, roundest, shared_value
from rrisk.tables.keys import KeysNeeded, advice, require_scenarios, typed
from rrisk.tables.names import folded
from rrisk.tables.table import Table

_FIELDS = {
    "summary": ("summaryid",),
    "event": ("eventid",),
    "period": ("groupperiod", "period", "periodno"),  # A grouped table also keeps each source's own period.
    "weight": ("periodweight",),
    "sample": ("sampleid", "sidx"),
    "method": ("sampletype", "lossmethod", "groupmethod", "losstype", "type"),
    "rate": ("eventrate",),
    "loss": ("loss",),
    "mean": ("meanloss", "mean"),
    "deviation": ("sdloss", "standarddeviation"),
    "ceiling": ("maxloss", "footprintexposure", "exposurevalue"),
    "return_period": ("returnperiod",),
    "quantile": ("quantile",),
}
_SPLIT = ("sdlossind", "sdlosscor")
_MEAN_SAMPLE = -1
# The method to take if a table has several: those that sampled the losses, which alone give a deviation.
_METHODS = ("2", "stoc", "conv", "rssd", "rsam")
_ROUNDING = 5e-7  # Half the sixth decimal.
_CLOSE = 0.011  # Rounding of about 1% is let pass: the number of periods is then a round one, or makes no difference.
_BETTER = "Use the sample period loss table (SPLT), or else the moment period or event loss table (MPLT, MELT)."


@dataclass(frozen=True)
class OasisTable:
    """`fields` gives the column of each part. `samples` and `last_period` are those of the table before any filter."""

    title: str
    fields: dict[str, str]
    samples: int
    last_period: int


def recognised(table: Table) -> OasisTable | None:
    """Which ORD table this is, if any. Those that hold no scenarios are refused."""
    spellings = {folded(name): name for name in table.columns}
    fields = {
        part: found[0] for part, names in _FIELDS.items() if (found := [spellings[n] for n in names if n in spellings])
    }
    has = fields.keys()
    is_oasis = (
        "summary" in has
        or {"period", "weight", "event"} <= has
        or {"period", "sample", "event"} <= has
        or {"eptype", "epcalc"} & spellings.keys()
    )
    if not is_oasis or not {"loss", "mean"} & has:
        return None
    if "return_period" in has:
        raise InputError(
            f"{table.source} is an exceedance probability table (EPT): its rows are points of a distribution, not "
            f"scenarios. {_BETTER}"
        )
    if "quantile" in has:
        raise InputError(f"{table.source} is a quantile loss table, which gives no scenarios. {_BETTER}")
    if not {"event", "period"} & has:
        if "deviation" in has or {"method", "mean"} <= has:
            raise InputError(f"{table.source} is an average loss table, which gives no scenarios. {_BETTER}")
        return None
    method = folded(fields.get("method", ""))
    if (method == "type" and "mean" not in has) or (method == "losstype" and "groupperiod" not in spellings):
        del fields["method"]
    title = f"Oasis {'sample' if 'loss' in has else 'moment'} {'period' if 'period' in has else 'event'} loss table"
    return OasisTable(title, fields, _largest(table, fields.get("sample")), _largest(table, fields.get("period")))


def _largest(table: Table, name: str | None) -> int:
    values = None if name is None else numbers_or_none(table, name)
    return 1 if values is None else int(values.max(initial=1))


def apply_format(reading: Reading, oasis: OasisTable) -> OasisTable:
    """Fill in the keys that the format implies, and keep only the rows that are losses."""
    fields = oasis.fields
    keys = reading.keys
    amount = fields.get("loss") or fields["mean"]
    taken = (*keys.scenario_columns, *(keys.columns or ()))
    summary = None if keys.scenario is False else fields.get("summary")
    implied = {"columns": keys.columns or [amount], "risk": keys.risk or (None if summary in taken else summary)}
    reading.keys = replace(keys, **implied)  # type: ignore[arg-type]
    if "method" in fields:
        _keep_one_method(reading, fields["method"])
    if "sample" in fields:
        oasis = replace(oasis, samples=_keep_samples(reading, fields["sample"], oasis.samples))
    own = [fields[part] for part in ("period", "sample") if part in fields]
    if "period" in fields and (keys.scenario is None or fields["period"] in keys.scenario_columns) and not keys.rates:
        if not set(keys.scenario_columns) <= set(own):
            return oasis
        reading.keys = replace(reading.keys, scenario=own, weights=keys.weights or fields.get("weight"))
        if "loss" not in fields:
            reading.notes.append("Each loss is its event's mean. The sample table (SPLT) has their uncertainty too.")
    elif keys.rates or (keys.rates is None and keys.scenario is None and keys.weights is None):
        _use_rates(reading, oasis)
    return oasis


def _keep_one_method(reading: Reading, name: str) -> None:
    labels, codes = reading.table.labels(name)
    if len(labels) == 1:
        return
    spelled = [str(label).lower() for label in labels]
    chosen = next((spelled.index(method) for method in _METHODS if method in spelled), 0)
    where = dict(reading.keys.where or {}) | {name: labels.tolist()[chosen]}
    reading.keep(codes == chosen)
    reading.keys = replace(reading.keys, where=where)
    codes_mean = " (1 is the analytical mean, 2 the mean of the samples)" * (spelled == ["1", "2"])
    reading.warnings.append(
        f"{reading.table.source} gives each loss once for each {name}: {', '.join(map(str, labels))}{codes_mean}. "
        f"Only {labels[chosen]} was used. To choose, give {reading.suggest(where=where)}."
    )


def _keep_samples(reading: Reading, name: str, largest: int) -> int:
    """Drop the statistics, which have negative numbers, and return the number of samples."""
    samples = reading.table.numbers(name)
    if not is_whole(samples):
        raise InputError(f"Column {name} of {reading.table.source} must number the samples. Give whole numbers.")
    is_chosen = name in (reading.keys.where or {})
    if (samples > 0).any():
        if left_out := np.count_nonzero(samples <= 0):
            reading.notes.append(f"Skipped {left_out:,} rows with {name} below 1: statistics, not samples.")
        reading.keep(samples > 0)
        return len(np.unique(samples[samples > 0])) if is_chosen else largest
    if not (samples == _MEAN_SAMPLE).any():
        raise InputError(f"{reading.table.source} has no sample, and no mean ({name} -1), among the rows kept.")
    reading.keep(samples == _MEAN_SAMPLE)
    if not is_chosen:
        reading.warnings.append(
            f"{reading.table.source} has no samples, so the mean losses were used, which understates the tail. "
            f"To accept that, give {advice(where=dict(reading.keys.where or {}) | {name: _MEAN_SAMPLE})}."
        )
    return 1


def _use_rates(reading: Reading, oasis: OasisTable) -> None:
    table = reading.table
    keys = reading.keys
    fields = oasis.fields
    events = [fields[part] for part in ("event", "sample") if part in fields]
    rates = keys.rates or fields.get("rate")
    if rates is None or table.kind(rates) != "number":
        raise KeysNeeded(
            f"{table.source} is an {oasis.title} without rates, so it does not say how often an event occurs. Use a "
            "period loss table (SPLT, MPLT), or a moment event loss table (MELT) with EventRate. For the loss of one "
            f"event, with those in the table equally likely, give {advice(scenario=events)}."
        )
    uncertainty = keys.uncertainty
    if uncertainty is None and "deviation" in fields and keys.columns == [fields.get("mean")]:
        ceiling = [fields["ceiling"]] if "ceiling" in fields else []
        parts = [name for part in _SPLIT for name in table.columns if folded(name) == part]
        filled = [values for name in parts if (values := numbers_or_none(table, name)) is not None]
        is_split = len(filled) == 2 and bool(ceiling) and any(values.any() for values in filled)
        uncertainty = [*(parts if is_split else [fields["deviation"]]), *ceiling]
    reading.keys = replace(keys, rates=rates, scenario=events, uncertainty=uncertainty or False)


def has_own_periods(reading: Reading, oasis: OasisTable) -> bool:
    own = [oasis.fields[part] for part in ("period", "sample") if part in oasis.fields]
    return "period" in oasis.fields and reading.keys.scenario_columns == own


def period_groups(reading: Reading, oasis: OasisTable) -> Groups:
    """A scenario for each period and sample. The table has no row for one without a loss."""
    table = reading.table
    keys = reading.keys
    periods = groups_of(table, [oasis.fields["period"]])
    if keys.weights is not None and table.kind(keys.weights) == "number":
        periods = replace(periods, weights=shared_value(table, keys.weights, "weight", periods))
    size = len(periods) if oasis.fields["period"] in (keys.where or {}) else _period_count(reading, oasis, periods)
    if periods.weights is not None and not np.ptp(periods.weights):
        periods = replace(periods, weights=None)  # Even if they are rounded to 0.
    elif periods.weights is not None and _is_coarse(periods.weights):
        reading.warnings.append(
            f"The weights in {table.source} are unequal and have six decimals, so the least may be off by over 1%. "
            "Use Oasis's Parquet output, or add the weights in full and name that column as data.weights."
        )
    require_scenarios(size * oasis.samples, f"{size:,} periods by {oasis.samples:,} samples make")
    periods = padded(reading, periods, size)
    if "sample" not in oasis.fields:
        return periods
    name = oasis.fields["sample"]
    labels, codes = table.labels(name)
    if len(labels) < oasis.samples:
        codes = labels[codes] - 1
        labels = np.arange(1, oasis.samples + 1)
    identifiers = periods.identifiers.take(np.repeat(np.arange(size), oasis.samples)).reset_index(drop=True)
    identifiers[name] = pd.Series(np.tile(labels, size))
    weights = None if periods.weights is None else np.repeat(periods.weights, oasis.samples)
    reading.notes.append(f"A scenario is one of {size:,} periods and one of {oasis.samples:,} samples.")
    if oasis.samples > 1:
        reading.notes.append(
            "The samples of a period share its events, so an error that takes rows as independent is too small."
        )
    return Groups(periods.codes.astype(np.int64) * oasis.samples + codes, identifiers, weights)


def _period_count(reading: Reading, oasis: OasisTable, periods: Groups) -> int:
    """The number of all periods: the one given, or else the roundest that fits the weight and the last period."""
    source = reading.table.source
    keys = reading.keys
    last = max(oasis.last_period, len(periods))
    weights = periods.weights
    weight = float(weights[0]) if weights is not None and not np.ptp(weights) else None
    fewest, most = (0, 0) if weight is None else _counts_with(weight)
    times = f", times the {oasis.samples:,} samples" * (oasis.samples > 1)
    if given := keys.scenarios or (keys.periods or 0) * oasis.samples:
        if given % oasis.samples or given < last * oasis.samples:
            raise InputError(
                f"{given:,} scenarios do not fit {source}. Give the periods ({last:,} or more) as data.periods, or "
                f"those{times} as data.scenarios."
            )
        if weight is not None and not fewest <= given // oasis.samples <= most:
            reading.warnings.append(f"The weight {weight:f} is not that of {given // oasis.samples:,} periods.")
        return given // oasis.samples
    if weights is not None and weight is None:
        return max(last, len(periods) + (weights.sum() < 1 - 1e-4))
    is_settled = most <= (1 + _CLOSE) * fewest
    if not is_settled:  # The periods with a loss are spread evenly, so the end is within ten mean gaps of the last.
        most = min(most, last * (1 + 10 / len(periods)))
    fewest = max(fewest, last)
    if weight is None or fewest > most:
        guess = {"scenarios": likely_count(np.unique([1, last, *periods.identifiers.iloc[:, 0]])) * oasis.samples}
        cause = "has no PeriodWeight" if weight is None else f"has the weight {weight:f}, perhaps rounded"
        raise KeysNeeded(
            f"{source} is an {oasis.title}. It {cause}, so it does not show how many periods had no loss. Give the "
            f"number of periods{times}, such as {typed(**guess)} (in Python, scenarios=).",
            guess,
        )
    size = roundest(fewest, most)
    if not is_settled and not (math.isclose(size * weight, 1, rel_tol=1e-6) and size <= (1 + _CLOSE) * last):
        reading.warnings.append(
            f"The weight {weight:f} in {source} is rounded, so it does not show the number of periods. From the last, "
            f"{last:,}, it was taken to be {size:,}. Give the true number, as with {reading.suggest(periods=size)}, "
            f"or that{times} as data.scenarios."
        )
    return size


def event_rates(reading: Reading, printed: Array) -> Array:
    """The rates k/N that were printed as these, if N is given or determined. Otherwise the printed, with a warning."""
    source = reading.table.source
    size = reading.keys.periods
    if size is None and not _is_coarse(printed):
        return printed
    distinct = np.unique(printed[printed > 0])
    if size is None and distinct.size and distinct[0] > 3 * _ROUNDING:  # Any rates fit a million periods or more.
        fewest, most = _counts_with(distinct[0])  # The rarest event occurs once.
        sizes = np.arange(fewest, most + 1)
        for rate in distinct:
            sizes = sizes[_fits(rate, sizes)]
        if sizes.size and sizes[-1] <= (1 + _CLOSE) * sizes[0]:
            size = int(max(sizes, key=lambda each: len(str(each)) - len(str(each).rstrip("0"))))
            reading.notes.append(f"The rates have six decimals, and were restored as occurrences in {size:,} periods.")
    if size is None:
        reading.warnings.append(
            f"The rates in {source} have six decimals, so one such as {printed.min():f} may be far off, and every "
            "figure with it. Give the number of periods of the Oasis run as data.periods (in Python, periods=)."
        )
        return printed
    if not (fitting := _fits(printed, size)).all():
        raise InputError(
            f"The rate {printed[~fitting][0]:g} in {source} is no whole number of occurrences in {size:,} periods. "
            "Check data.periods, or drop it."
        )
    if size > 0.5 / _ROUNDING and _is_coarse(printed):
        reading.warnings.append(
            f"Six decimals do not show how often an event occurs in {size:,} periods (data.periods), so the rates may "
            "be far off. Use Oasis's Parquet output, or a period loss table."
        )
    return np.round(printed * size) / size


def _is_coarse(shares: Array) -> bool:
    """Whether rates or weights have six decimals, and the least is so small that this matters."""
    least = shares[shares > 0].min() if shares.any() else 0.0
    return bool(_CLOSE * least < _ROUNDING and np.allclose(shares, shares.round(6), rtol=1e-6, atol=0))


def _counts_with(share: float) -> tuple[int, float]:
    """The fewest and the most periods of which one may have been printed as this share."""
    nearest = round(1 / share) if share else 0
    if 0 < nearest < 1000 and abs(nearest * share - 1) < 0.45 / nearest:  # Even with fewer decimals, as in 0.0333.
        return nearest, nearest
    slack = _ROUNDING if math.isclose(share, round(share, 6), rel_tol=1e-7) else 1e-7 * share
    return math.ceil(1 / (share + slack)), math.floor(1 / (share - slack)) if share else math.inf


def _fits(rate: Array, size: Array | int) -> np.ndarray:
    return np.abs(np.round(rate * size) / size - rate) <= 1.001 * _ROUNDING + 1e-7 * rate
