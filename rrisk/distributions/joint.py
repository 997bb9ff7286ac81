# FORWARD
from rrisk.distributions.copulas import REPLICATES, Joint, require_uniform_margins  # noqa: F401
from rrisk.distributions.marginals import require_finite_means  # noqa: F401
