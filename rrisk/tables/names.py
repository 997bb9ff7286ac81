"""What people call their columns. Each pattern matches a whole name, as `words` spells it."""

import re
from collections.abc import Iterable, Sequence

from rrisk.core.text import printable


def _with_word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(.* )?({pattern})( .*)?")


_NUMBERED = r"( ?(id|no|nr|num|number|idx|index|name|label|#))?"
_SIMULATED = (
    r"(sim|simulated|simulation|model|stochastic|synthetic|trial|sample|scenario|catalog|catalogue|event|loss|occ)"
)

TOTAL = r"(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt|gesamtsumme|totale|totaal|totalt|somme|suma|summa|i alt)"
ID = re.compile(
    r"(.* )?(id|uid|key|code|ref|no|nr|num|number|#|zip|postcode)|(id|no|nr) .*"
    r"|(anls|analysis|loc|port|portfolio|acc|accgrp|policy|claim|treaty|cedant|model|peril|region|trade)id"
)
UNNAMED = re.compile(r"(unnamed( \d+)+)?")
COUNTER = re.compile(
    r"row|line|obs|observation|index|idx|case|record|seed|rank|step|quarter|month|week|day|hour|minute"
    r"|monat|mois|i|n|t|rownames|day of year|seq|sequence"
)
DATE = re.compile(r"(.* )?(date|datum|dato|fecha|timestamp|datetime)|date .*|time|as of")
TIME_IN_YEAR = re.compile(r"((event|loss|occurrence) )?(seq|sequence|timing|day|(day|time|fraction) (of|in) year)|doy")
YEAR = re.compile(r"(.* )?(year|yr|ay|uwy|jahr|année|annee|año|anno|år|jaar)|year .*|.*jahr")
WEIGHT = re.compile(
    r"(.* )?(weights?|weighting|wt|wgt|probs?|probability|probabilities|likelihood|gewicht|poids|wahrscheinlichkeit)"
    r"( pct| percent)?"
)
MAYBE_WEIGHT = re.compile(r"w|p|(.* )?(freq|frequency|count)")

# A scenario's identifier. A period, a run or a sample may also be one of a few groups of scenarios.
SCENARIO = re.compile(
    r"(mc )?(scenario|scen|sim|simulation|trial|iteration|iter|path|draw|realization|realisation|szenario|scénario"
    rf"|escenario){_NUMBERED}|{_SIMULATED} ?(year|yr|period)(id| id| no| number)|"
    rf"(sim|simulated|simulation|stochastic|synthetic|trial|sample|scenario) ?(year|yr|period)|simulationsjahr"
)
PERIOD = re.compile(rf"({_SIMULATED} ?)?(year|yr|period|season|jahr|année|annee|año|anno|år|jaar){_NUMBERED}")
MAYBE_SCENARIO = re.compile(rf"(run|sample|replicate|replication){_NUMBERED}")
EVENT = re.compile(rf"(event|evt|ev|storm|ereignis|événement|evenement|occurrence){_NUMBERED}")

RATE = re.compile(
    r"(event|annual|yearly|occurrence|occ|poisson|arrival)( occurrence| event)? ?(rate|freq|frequency)"
    r"|(rate|freq|frequency) (per year|per annum|of occurrence|1 yr)"
)
MAYBE_RATE = re.compile(r"rates?|freq|frequency|lambda|frequenz|häufigkeit|fréquence")
LOSS = re.compile(r".*(loss|claim|damage|severity|schaden|perte|sinistre).*|perspvalue|mean|amount")
THE_LOSS = re.compile(r"((mean|expected|event|average|m) ?)?loss|mean|perspvalue")
COST = re.compile(r".*(expense|alae|\blae|cost|fee|recover|reinstatement|premium|kosten).*")
LOSS_AMOUNT = re.compile(r"(?!.*profit).*(loss|losses|claims|damage|schaden)")

# The words of a deviation, or of the largest possible loss, within a name such as "Wind SD".
DEVIATION_WORDS = r"standard ?deviation|std? ?dev(iation)?|s ?dev|std|sd|sigma|^s(?=loss$)"
DEVIATION = re.compile(rf"(.* )?({DEVIATION_WORDS}) ?(loss)? ?(i|c|ind\w*|cor\w*)?( .*)?|(loss|ind|cor)(sd|stddev|std)")
CORRELATED = re.compile(r".*(\bc|(dev|sd|std)c|cor|corr|correlated)( .*)?|cor(sd|std).*")
INDEPENDENT = re.compile(r".*(\bi|(dev|sd|std)i|ind|indep|independent)( .*)?|ind(sd|std).*")
CEILING_WORDS = r"max(imum)?|exposure|exposed|expo|exp(?= ?val|$)|tiv|limit|sum insured|insured value"
CEILING = re.compile(rf"(.* )?({CEILING_WORDS}) ?(loss|value|val)?( .*)?")

RETURN_PERIOD = re.compile(
    r"(.* )?(return ?periods?|ret period|rtn period|rp|wiederkehrperiode|période de retour)( .*)?"
)
EXCEEDANCE = re.compile(r"(.* )?(exceed[ae]nce|exceed) ?(prob\w*|freq\w*|rate)?( .*)?|[ao]?ep|percentile|quantile")

GAINS = _with_word(r"pnl\w*|\w*pnl|pn l|p l|p and l|pandl|pl ?amount|profit (and |or )?loss|returns?|rendite|guv")
SIGNED_GAINS = _with_word(r"pl|ret|rets|logret|profits?|gains?|income|earnings|result|gewinn|ergebnis")
CLOSE = re.compile(r"(.* )?(close|close last|closing price|px last|last price|price|nav|kurs|schlusskurs)")
VOLUME = _with_word(r"volume|vol|turnover|open interest|dividends?|stock splits")
BAR = re.compile(r"open|high|low|volume|vol")
NOT_A_LOSS = _with_word(
    r"limits?|sums? ?insured|insured (value|sum|amount)|tiv|tsi|exposures?|expvalue|deductible|attachment|retention"
    r"|notional|versicherungssumme|lat|latitude|lon|longitude|magnitude|wind ?speed|aal|cv|quantile|percentile"
)
# `words` splits VaR at its capital, which tells it from a variable such as "Var 1".
DERIVED = _with_word(r"cumulative|cumul|cum|running total|ytd|mtd|s?va r\w*|var ?9\d\w*|value at risk")
# A column of labels that tells apart several accounts of the same losses.
VIEW = re.compile(r"((financial|loss) )?(perspective|persp)( ?code)?|catalog(ue)? type( code)?|group ?set id")
PERSPECTIVES = (_with_word(r"net|netloss"), _with_word(r"ground ?up\w*|gu|gul"), _with_word(r"gross\w*"))


def named(pattern: re.Pattern[str], names: Iterable[str]) -> list[str]:
    """Those of the names that match."""
    return [name for name in names if pattern.fullmatch(words(name))]


def is_named(name: str, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(words(name)) for pattern in patterns)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def folded(name: str) -> str:
    """A name without its case, spaces and leading #, for telling whether two are the same."""
    return words(printable(name)).removeprefix("# ").replace(" ", "")


def words(name: str) -> str:
    """A name as lower-case words: ClaimID and claim_id both give "claim id"."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_total_name(name: str) -> bool:
    """Whether the name says "total" and little else, unlike "Total return swap"."""
    amount = r"loss(?:es)?|claims?|amount|pnl|p&l|cost|risk|portfolio"
    unit = r"\(.*\)|\[.*\]|[kmt]?(?:eur|usd|gbp|chf|dkk|[$€£])"
    return bool(re.fullmatch(rf"(?:(?:{amount})[ _]?)?{TOTAL}(?:[ _]?(?:{amount}))?(?:[ _]?(?:{unit}))?", name, re.I))
