# FORWARD
from rrisk.problems.aggregation.rival_distances import RivalMeasurement as Measurement  # noqa: F401
