"""The public import path of `InputError` and `TrainingError`."""

from rrisk.core.errors import InputError, TrainingError

__all__ = ["InputError", "TrainingError"]
