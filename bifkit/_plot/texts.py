"""Names from a model are plain text. What the user writes in their place is theirs."""

from functools import partial
from typing import Any

from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def _hand_over(label: Text, settings: dict[str, Any], text: object) -> None:
    del vars(label)["set_text"]
    label.set(**settings, text=text)


def write_plainly(label: Text, text: str) -> None:
    """Until the label gets another text.

    Matplotlib keeps a label's settings when its text is set, and reports that to nobody.
    """
    label.set_text(text)
    settings = {"parse_math": label.get_parse_math(), "usetex": label.get_usetex()}
    label.set(**AS_TEXT)
    vars(label)["set_text"] = partial(_hand_over, label, settings)


def is_ours(label: Text) -> bool:
    return "set_text" in vars(label) or not label.get_text()


def is_mathematics(text: str) -> bool:
    """Whether the text has formulas between dollar signs that Matplotlib can draw."""
    try:
        return is_math_text(text) and bool(MathTextParser("path").parse(text))
    except ValueError:
        return False


def escaped(name: str) -> str:
    return name.replace("$", r"\$")
