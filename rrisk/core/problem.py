"""What all problems share."""

from typing import Any, ClassVar


class Problem:
    """A frozen dataclass that validates itself. `family` names its modules in the other layers."""

    family: ClassVar[str]

    def _set(self, **checked: Any) -> None:
        """Store checked and normalised fields from `__post_init__`."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)
