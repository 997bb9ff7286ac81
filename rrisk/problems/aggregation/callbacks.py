# FORWARD
from rrisk.problems.aggregation.penalised import GammaSchedule, LambdaUpdate, TauUpdate  # noqa: F401
