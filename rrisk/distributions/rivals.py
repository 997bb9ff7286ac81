# FORWARD
from rrisk.distributions.couplings import dealt_anew  # noqa: F401
from rrisk.distributions.sample import TableLike, matching_columns, named_rivals, rival_sample  # noqa: F401
