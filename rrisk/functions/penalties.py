# FORWARD
from rrisk.functions.budgets import (  # noqa: F401  # noqa: F401
    Ball,
    OwnPenalty,
    PowerPenalty,
    TransportPenalty,
    WassersteinPenalty,
    transport_penalty,
)
