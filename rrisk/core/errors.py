"""The errors that rrisk raises on purpose. The command line prints them without a traceback."""


class InputError(ValueError):
    """The problem, a file or a setting cannot be used. The message names the cause and the remedy."""


class TrainingError(RuntimeError):
    """Training produced a NaN or diverged. The last good checkpoint is kept."""
