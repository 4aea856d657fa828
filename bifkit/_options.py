"""The numerical settings."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real

from bifkit._errors import BifkitError

_COUNTS = {"max_steps": 1, "starts": 1, "slices": 1, "doublings": 0}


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
            if name == "progress":
                valid, wanted = isinstance(value, bool), "True, False or None"
            elif name in _COUNTS:
                valid = isinstance(value, Integral) and int(value) >= _COUNTS[name]
                wanted = f"a whole number of at least {_COUNTS[name]}"
            else:
                valid = isinstance(value, Real) and 0 < float(value) < math.inf
                wanted = "a positive number"
            if not valid:
                raise BifkitError(f"the option {name} must be {wanted}, not {value!r}")
            if name != "progress":
                object.__setattr__(self, name, int(value) if name in _COUNTS else float(value))


def checked_options(options: Options | None) -> Options:
    if options is None:
        return Options()
    if not isinstance(options, Options):
        raise BifkitError(f"options must be a bifkit.Options, not {type(options).__name__}")
    return options
