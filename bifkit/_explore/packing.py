"""Arrays and styles, in the form that the page reads."""

import base64
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from bifkit._plot import style

_PIXELS_PER_POINT = 4 / 3
_SYMBOLS = {
    "o": "circle", "s": "square", "D": "diamond", "d": "diamond-tall", "^": "triangle-up",
    "v": "triangle-down", "<": "triangle-left", ">": "triangle-right", "h": "hexagon",
    "p": "pentagon", "8": "octagon", "*": "star", "P": "cross", "X": "x",
}  # fmt: skip


def packed(values: Any, kind: str = "f4") -> dict[str, str]:
    """A flat array of this NumPy type. Single precision is enough for what is only drawn."""
    with np.errstate(over="ignore"):
        data = np.ascontiguousarray(values, "<" + kind).tobytes()
    return {"packed": kind, "data": base64.b64encode(data).decode()}


def coded(texts: np.ndarray) -> dict[str, Any]:
    """Texts, most of which repeat."""
    words, codes = np.unique(texts.astype(str), return_inverse=True)
    return {"words": words.tolist(), "codes": packed(codes, "i4")}


def digits(value: float) -> str:
    return f"{value + 0.0:.6g}"


def line(look: style.Style) -> dict[str, Any]:
    width, dashes = _PIXELS_PER_POINT * look["linewidth"], look["linestyle"]
    dash = "solid" if dashes == "-" else ",".join(f"{width * each:.1f}px" for each in dashes[1])
    return {"color": to_hex(look["color"]), "width": width, "dash": dash}


def marker(look: style.Style) -> dict[str, Any]:
    edge = look["markeredgecolor"]
    return {
        "symbol": _SYMBOLS[look["marker"]],
        "size": 1.2 * _PIXELS_PER_POINT * look["markersize"],
        "color": to_hex(look["markerfacecolor"]),
        "line": {"width": 0} if edge == "none" else {"width": 1, "color": to_hex(edge)},
    }
