"""Lists of names and values, as in `par` and `init` lines, read as XPPAUT reads them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bifkit._errors import BifkitError
from bifkit._model.checks import finite
from bifkit._model.text.parser import NUMBER, comma_advice

SIGNED = re.compile(rf"[-+]?{NUMBER}")


class Assignment(NamedTuple):
    name: str
    value: float
    written: str | None  # the text, if it is more than the number that XPPAUT takes from it


def leading_number(text: str, what: str) -> float:
    """The number at the start of the text, or 0, as with C's atof."""
    if re.match(r"[-+]?(inf|nan)\b|[-+]?0x", text, re.IGNORECASE):
        raise BifkitError(f"{what} must be a finite decimal number, not {text[:20]!r}")
    found = SIGNED.match(text)
    return finite(found[0], what) if found else 0.0


def assignments(text: str) -> Iterator[Assignment]:
    """The items in `a=1, b=2 c=3 d`. A name without a value has the value 0."""
    text = "=".join(part.strip() for part in text.split("="))
    if comma := re.search(r"=([-+]?\d++),(\d[\d.]*+)(?!\w*+=)", text):
        raise BifkitError(comma_advice(comma[1][:20], comma[2][:20]))
    for item in text.replace(",", " ").split():
        name, equals, value = item.rstrip(";").partition("=")
        is_plain = not equals or SIGNED.fullmatch(value)
        if item.strip(";"):
            number = leading_number(value, f"the value of {name[:40]}")
            yield Assignment(name, number, None if is_plain else value)
