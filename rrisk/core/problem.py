"""What all problems share."""

from typing import Any, ClassVar


class Problem:
    """The base of every problem: a frozen dataclass that validates itself. `family` is its name in the registry."""

    family: ClassVar[str]

    def _set(self, **checked: Any) -> None:
        """Store checked and normalised fields from `__post_init__`."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)
