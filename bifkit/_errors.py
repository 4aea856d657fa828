"""The one way to fail, and the one way to doubt."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType

_PACKAGE = os.path.dirname(__file__)


class BifkitError(Exception):
    """Bad input, or work that cannot be done. The message names the cause.

    >>> try:
    ...     bk.example("song")
    ... except bk.BifkitError as error:
    ...     message = str(error)
    """


class BifkitWarning(UserWarning):
    """A result may be incomplete. The same text is kept in its `warnings` attribute.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bk.BifkitWarning)
    ...     result = bk.equilibria(bk.example("song2025"))
    """


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an analysis. `result` holds what was finished."""

    def __init__(self, result: object) -> None:
        super().__init__()
        self.result = result


def unknown_name(what: str, name: object, known: Iterable[str]) -> BifkitError:
    """The error for a name that is not among `known`, with the likeliest one suggested."""
    names = list(dict.fromkeys(known))
    by_lower_case = {each.lower(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    if close:
        return BifkitError(f"unknown {what} {name!r}; did you mean {by_lower_case[close[0]]!r}?")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return BifkitError(f"unknown {what} {name!r}; the choices are: {listed or 'none'}")


def warn_all(messages: Sequence[str]) -> None:
    """Raise each message as a `BifkitWarning` that points at the caller of the package."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, BifkitWarning, stacklevel=level)
