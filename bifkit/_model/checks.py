"""Turn what a user passes for a model into clean values, or say what is wrong with it."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.text.parser import NUMBER, comma_advice, excerpt, plain_numbers
from bifkit._model.text.resolve import checked_name, entry

MAX_STATES = 2000


def table(value: Any, what: str, example: str) -> dict[Any, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise BifkitError(f"{what} must be a mapping such as {example}, not {_shown(value)}")
    return dict(value)


def _shown(value: Any) -> str:
    return excerpt(value) if isinstance(value, str) else " ".join(repr(value)[:80].split())


def finite(value: Any, what: str) -> float:
    """A finite real number. Text is accepted if it spells one."""
    if isinstance(value, jax.core.Tracer):
        raise BifkitError(
            f"{what} is being traced by JAX, but grad, jit and vmap cannot pass through an "
            "analysis; sensitivity(model, point) gives the derivatives of a special point, and "
            "sweep runs many values at once"
        )
    if isinstance(value, str):
        value = plain_numbers(value).strip()
        if re.fullmatch(r"[-+]?\d+,\d+", value):
            raise BifkitError(f"{what}: {comma_advice(*value.split(','))}")
        if not re.fullmatch(rf"[-+]?{NUMBER}", value):
            raise BifkitError(f"{what} must be a number, not {_shown(value)}")
    try:
        plain = type(value) in (int, float)
        if not plain and (isinstance(value, bool) or np.ndim(value) or np.iscomplexobj(value)):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise BifkitError(f"{what} must be a number, not {_shown(value)}") from None
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise BifkitError(f"{what} must be finite, not {'NaN' if math.isnan(result) else result}")
    return result


def formula(value: Any, what: str) -> str:
    if isinstance(value, str):
        return value
    if callable(value):
        raise BifkitError(f"{what} must be text; for a function, use Model.from_function")
    if isinstance(value, Mapping | list | tuple) or value is None:
        raise BifkitError(f"{what} must be text or a number, not {_shown(value)}")
    return repr(finite(value, what))


def delays(value: Any) -> tuple[str, ...]:
    listed = () if value is None else names(value, "delays") if np.iterable(value) else [value]
    if any(map(callable, listed)):
        raise BifkitError(
            "a delay must be a number or an expression in the parameters; "
            "state-dependent and time-dependent delays are not supported"
        )
    return tuple(formula(each, "a delay") for each in listed)


def formulas(value: Any, what: str) -> dict[str, str]:
    result = {}
    for name, text in table(value, what, '{"x": "r*x"}').items():
        with entry(what, str(name)):
            result[str(name)] = formula(text, f"the entry {name!r} of the {what}")
    return result


def names(value: Any, what: str) -> tuple[Any, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise BifkitError(f"{what} must be a list of names, not {_shown(value)}")
    return tuple(value)


def check_size(count: int) -> None:
    if count > MAX_STATES:
        raise BifkitError(
            f"the model has more than {MAX_STATES:,} states, which is the limit "
            "because the linear algebra is dense"
        )


def check_names(states: tuple[str, ...], parameters: Iterable[str]) -> None:
    if not states:
        raise BifkitError("a model needs at least one equation")
    check_size(len(states))
    roles: dict[str, str] = {}
    for section, role, group in [
        ("equations", "state", states),
        ("parameters", "parameter", parameters),
    ]:
        for name in group:
            with entry(section, str(name)):
                key = checked_name(name, role)
                if name != name.strip():
                    raise BifkitError(f"the name {name!r} has a space in it")
                if (key, role) == ("t", "state"):
                    raise BifkitError("t is the time, and cannot name a state")
                if key in roles:
                    raise BifkitError(f"duplicate name {name!r}: it is already a {roles[key]}")
                roles[key] = role


def parameter_values(parameters: Any) -> dict[str, float]:
    result = {}
    for name, value in table(parameters, "parameters", '{"K": 2.0}').items():
        with entry("parameters", str(name)):
            result[name] = finite(value, f"the parameter {name}")
    return result


def box(domain: Any, state_name: Callable[[str], str]) -> dict[str, tuple[float, float]]:
    result = {}
    for given, ends in table(domain, "the domain", '{"x": (0, 10)}').items():
        with entry("domain", str(given)):
            name = state_name(given)
            if isinstance(ends, np.ndarray):
                ends = ends.tolist()
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                split = isinstance(ends, list | tuple) and len(ends) in (3, 4)
                advice = "; a decimal number needs a point, as in 0.5" if split else ""
                raise BifkitError(
                    f"the domain of {name} must be (low, high), not {_shown(ends)}{advice}"
                )
            low, high = (finite(end, f"each end of the domain of {name}") for end in ends)
            if low >= high:
                raise BifkitError(f"the domain of {name} is empty: {low:g} is not below {high:g}")
            result[name] = (low, high)
    return result


def flag(recipe: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := recipe.get(key), bool | np.bool_ | None):
        with entry("", key):
            raise BifkitError(f"{key} must be true or false, not {_shown(value)}")
    return bool(value)
