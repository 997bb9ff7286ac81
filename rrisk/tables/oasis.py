"""The tables of Open Results Data (ORD), and of the Oasis outputs before it, which name themselves by their header.

Sources: the ORD specification (OasisLMF/ODS_OpenResultsData), and "ORD Output Components" in the ktools manual.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rrisk.core.errors import InputError
from rrisk.tables.columns import Reading, is_whole, numbers_or_none
from rrisk.tables.grouping import Groups, groups_of, likely_count, padded, shared_value
from rrisk.tables.keys import KeysNeeded, advice, require_scenarios, typed
from rrisk.tables.sources import Source, folded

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
_BETTER = "Use the sample period loss table (SPLT), or else the moment period or event loss table (MPLT, MELT)."


@dataclass(frozen=True)
class OasisTable:
    """`fields` gives the column of each part. `samples` and `last_period` are those of the table before any filter."""

    title: str
    fields: dict[str, str]
    samples: int
    last_period: int


def recognised(table: Source) -> OasisTable | None:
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
        if "deviation" in has:
            raise InputError(f"{table.source} is an average loss table, which gives no scenarios. {_BETTER}")
        return None
    method = folded(fields.get("method", ""))
    if (method == "type" and "mean" not in has) or (method == "losstype" and "groupperiod" not in spellings):
        del fields["method"]
    title = f"Oasis {'sample' if 'loss' in has else 'moment'} {'period' if 'period' in has else 'event'} loss table"
    return OasisTable(title, fields, _largest(table, fields.get("sample")), _largest(table, fields.get("period")))


def _largest(table: Source, name: str | None) -> int:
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
    samples = reading.table.numbers([name])[:, 0]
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
    source = reading.table.source
    given = reading.keys.scenarios
    last = max(oasis.last_period, len(periods))
    weights = periods.weights
    is_even = weights is None or weights.min() == weights.max()
    implied = _count_from_weight(float(weights[0])) if weights is not None and is_even else None
    times = f", times the {oasis.samples:,} samples" * (oasis.samples > 1)
    if given is not None:
        if given % oasis.samples or given < last * oasis.samples:
            raise InputError(
                f"data.scenarios={given} does not fit {source}. Give the periods ({last:,} or more){times}."
            )
        if implied and abs(given / oasis.samples - implied) > max(0.5, 1e-6 * implied**2):
            reading.warnings.append(f"The weights imply {implied:,} periods{times}, but data.scenarios is {given}.")
        return given // oasis.samples
    if weights is not None and not is_even:
        return max(last, len(periods) + (weights.sum() < 1 - 1e-4))
    # A weight such as 0.000002 is rounded, which shows if the periods end far before its inverse.
    if implied and implied >= last and (implied < 10_000 or (last / implied) ** len(periods) > 1e-9):
        return implied
    guess = {"scenarios": likely_count(np.unique([1, last, *periods.identifiers.iloc[:, 0]])) * oasis.samples}
    cause = "has no PeriodWeight" if weights is None else f"has the weight {weights[0]:g}, perhaps rounded"
    raise KeysNeeded(
        f"{source} is an {oasis.title}. It {cause}, so it does not show how many periods had no loss. Give the "
        f"number of periods{times}, such as {typed(**guess)} (in Python, scenarios=).",
        guess,
    )


def _count_from_weight(weight: float) -> int | None:
    """The number of periods of this weight, unless rounding to six decimals, as Oasis does, has hidden it."""
    if weight <= 0:
        return None
    count = round(1 / weight)
    is_exact = abs(count * weight - 1) < 1e-6
    return count if is_exact or (count < 1000 and abs(count * weight - 1) < 0.5 / max(count, 1) * 0.9) else None
