"""Users' text, such as a column's name, made safe to show."""

import re

# Control characters but the newline and the tab, and the marks that reverse the direction of writing.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    r"""The text with each character that a terminal would obey written out as its escape.

    >>> print(printable("Fire\x1b[2J"))
    Fire\x1b[2J
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))
