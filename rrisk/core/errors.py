"""The errors that rrisk raises on purpose. The command line prints them without a traceback."""

from rrisk.core.text import printable


class InputError(ValueError):
    """The problem, a file or a setting cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())  # It often quotes the user's file.


class TrainingError(RuntimeError):
    """Training produced a NaN or diverged. The last good checkpoint is kept."""
