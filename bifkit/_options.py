"""The numerical settings."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from bifkit._errors import BifkitError

# The least and the greatest value. Beyond them a run would not fit in memory, or never end.
_COUNTS = {
    "max_steps": (1, 10**9),
    "starts": (1, 10**6),
    "slices": (1, 1000),
    "doublings": (0, 1000),
}
# Tolerances end where float64 does. A least value of 0 is itself excluded.
_SIZES = {
    "max_step": (1e-9, 1e3),
    "max_period": (0, 1e300),
    "mesh_tolerance": (1e-16, 1),
    "time_tolerance": (1e-16, 1),
    "memory": (0, 1e9),
    "max_seconds": (0, 1e9),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Numerical settings. The defaults are meant to be right; most users never touch them.

    max_step: the longest step along a branch, where the range and the domain have length 1.
    max_steps: the most steps in each direction along one branch.
    max_period: follow cycles to this period. By default they go on until the period's
        divergence is explained by a homoclinic orbit, a heteroclinic cycle or a fold.
    doublings: how many successive period doublings `diagram` follows.
    starts: how many starts a search for equilibria takes.
    slices: at how many places in a range `diagram` looks for detached cycles and curves.
    mesh_tolerance: the largest estimated error of an orbit, relative to its extent.
    time_tolerance: the relative error of one step in time.
    memory: the megabytes that one tile of a batch may take.
    progress: show progress bars. By default, only on a terminal or in a notebook.
    max_seconds: a budget for one call. When it is spent, the call returns what it has, with a
        warning that says what was left.

    Each has limits, such as a million `starts`. The error for a value beyond them states them.

    >>> options = bk.Options(max_period=1e4, doublings=1)
    """

    max_step: float = 0.02
    max_steps: int = 5000
    max_period: float | None = None
    doublings: int = 3
    starts: int = 1024
    slices: int = 7
    mesh_tolerance: float = 1e-7
    time_tolerance: float = 1e-10
    memory: float = 256.0
    progress: bool | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            object.__setattr__(self, name, _checked(name, value))


def _checked(name: str, value: Any) -> Any:
    if name == "progress":
        kind, valid, wanted = type(value), isinstance(value, bool), "True, False or None"
    elif name in _COUNTS:
        kind, (least, most) = int, _COUNTS[name]
        valid = isinstance(value, Integral) and least <= int(value) <= most
        wanted = f"a whole number of at least {least} and at most {most:,}"
    else:
        kind, (low, high) = float, _SIZES[name]
        # A huge integer has no float, and NumPy would round the limit to a float32.
        number: Any = (
            value if isinstance(value, int) or not isinstance(value, Real) else float(value)
        )
        valid = isinstance(value, Real) and number > 0 and low <= number <= high
        wanted = f"a positive number {f'from {low:g} ' if low else 'up '}to {high:g}"
    if not valid:
        raise BifkitError(f"the option {name} must be {wanted}, not {_shown(value)}")
    return kind(value)


def _shown(value: object) -> str:
    huge = isinstance(value, int) and abs(value) > 1e30
    return "a number of over 30 digits" if huge else f"{value!r:.60}"


def checked_options(options: Options | None) -> Options:
    if options is None:
        return USUAL
    if not isinstance(options, Options):
        raise BifkitError(f"options must be a bifkit.Options, not {type(options).__name__}")
    return options


USUAL = Options()
