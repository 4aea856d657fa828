"""The values of flags, as the arguments of the library."""

import dataclasses
import math
import os
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.examples import example, example_names
from bifkit._model.formats.files import load_model
from bifkit._model.model import Model
from bifkit._options import Options

MAX_COUNT = 10_000_000
_DEFAULT_END, _DEFAULT_COUNT = "100", 2001
Spelling = Callable[[str], str]


def _number(text: str, flag: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise BifkitError(f"{flag}: {text.strip()!r} is not a number") from None
    if not math.isfinite(value):
        raise BifkitError(f"{flag}: {text.strip()!r} is not a finite number")
    return value


def _count(text: str, flag: str) -> int:
    value = _number(text, flag)
    if value != int(value) or not 2 <= value <= MAX_COUNT:
        raise BifkitError(f"{flag}: the count must be a whole number from 2 to {MAX_COUNT:,}")
    return int(value)


def _assignments(
    flag: str, texts: Sequence[str], form: str, spelling: Spelling
) -> dict[str, list[str]]:
    """`NAME=A:B` items, in repeated flags or separated by commas, with as many parts as `form`."""
    found: dict[str, list[str]] = {}
    for text in texts:
        for item in text.split(","):
            name, _, value = item.partition("=")
            if not name.strip() or not value or value.count(":") != form.count(":"):
                hint = "; write decimals with a point" if re.search(r"\d,\d", text) else ""
                raise BifkitError(f"{flag} takes NAME={form}, not {text!r}{hint}")
            if (name := spelling(name.strip())) in found:
                raise BifkitError(f"{flag} gives {name} twice")
            found[name] = value.split(":")
    return found


def _numbers(flag: str, texts: Sequence[str], spelling: Spelling) -> dict[str, float]:
    items = _assignments(flag, texts, "VALUE", spelling).items()
    return {name: _number(parts[0], f"{flag} {name}") for name, parts in items}


def _range(parts: Sequence[str], flag: str) -> tuple[float, float]:
    low, high = (_number(part, flag) for part in parts[:2])
    if not low < high:
        raise BifkitError(f"{flag}: the range {low:g}:{high:g} is empty; give the lower end first")
    return low, high


def ranges(flag: str, texts: Sequence[str], spelling: Spelling) -> dict[str, tuple[float, float]]:
    items = _assignments(flag, texts, "LOW:HIGH", spelling).items()
    return {name: _range(parts, f"{flag} {name}") for name, parts in items}


def grid(texts: Sequence[str], model: Model, spelling: Spelling) -> dict[str, np.ndarray]:
    if not texts:
        raise BifkitError("give a grid with --grid NAME=LOW:HIGH:COUNT, once for each axis")
    axes = {}
    for name, parts in _assignments("--grid", texts, "LOW:HIGH:COUNT", spelling).items():
        flag = f"--grid {name}"
        (low, high), count = _range(parts, flag), _count(parts[2], flag)
        if name in model.log and low <= 0:
            raise BifkitError(f"{flag}: {name} is logarithmic, so its range must be positive")
        axes[name] = (np.geomspace if name in model.log else np.linspace)(low, high, count)
    return axes


def marks(texts: Sequence[str], model: Model) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for text in texts:
        if "=" not in text.partition(",")[0]:
            raise BifkitError(f"--mark takes NAME=VALUE,..., not {text!r}")
        for item in text.split(","):
            given, equals, value = (part.strip() for part in item.rpartition("="))
            if equals:
                name = given if given == "period" else model._parameter_name(given)
            found.setdefault(name, []).append(_number(value, f"--mark {name}"))
    return found


def times(text: str | None, model: Model) -> np.ndarray:
    if text is None:
        text = str((model._xppaut or {}).get("options", {}).get("total", _DEFAULT_END))
    parts = text.split(":")
    if len(parts) > 3:
        raise BifkitError(f"--times takes [START:]END[:COUNT], not {text!r}")
    count = _count(parts[2], "--times") if len(parts) == 3 else _DEFAULT_COUNT
    low, high = _range(parts if len(parts) > 1 else ["0", text], "--times")
    if model.discrete and len(parts) < 3:
        count = int(min(high - low, MAX_COUNT - 1)) + 1
    spread = np.linspace(low, high, count)
    return np.unique(spread.round()) if model.discrete else spread


def options(texts: Sequence[str]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    settings: dict[str, Any] = {}
    for name, value in _numbers("--option", texts, str).items():
        if name not in known:
            raise unknown_name("option", name, known)
        whole = int(value) if value == int(value) else value
        settings[name] = bool(value) if name == "progress" else whole
    return Options(**settings)


def _found_model(source: str, chosen: str | None) -> Model:
    if chosen is not None:
        return load_model(source, set=chosen)
    if source in example_names() and not os.path.isfile(source):
        return example(source)
    if os.path.exists(source) or os.path.dirname(source) or "." in source:
        return load_model(source)
    files = [source + end for end in (".toml", ".ode", ".xml") if os.path.isfile(source + end)]
    raise unknown_name("model file or example", source, files or example_names())


def _start(texts: Sequence[str], model: Model) -> Any:
    """Named values replace those of the model's own start. Bare values give the whole state."""
    if len(texts) == 1 and "=" not in texts[0]:
        return [_number(part, "--start") for part in texts[0].split(",")]
    return {**(model.start or {}), **_numbers("--start", texts, model._state_name)}


def _names(texts: Sequence[str]) -> list[str]:
    return ",".join(texts).replace(",", " ").split()


def model(arguments: Namespace) -> Model:
    found = _found_model(arguments.source, arguments.named_set)
    frozen = _names(arguments.freeze)
    settings = _numbers("--set", arguments.set, str)
    later = {name: settings.pop(name) for name in list(settings) if found._match(name, frozen)}
    found = found.with_parameters(**settings) if settings else found
    changes: dict[str, Any] = {}
    if arguments.domain:
        given = ranges("--domain", arguments.domain, found._state_name)
        changes["domain"] = {**(found.domain or {}), **given}
    if arguments.start:
        changes["start"] = _start(arguments.start, found)
    if arguments.log:
        changes["log"] = _names(arguments.log)
    if arguments.period is not None:
        changes["period"] = arguments.period or None
    if arguments.angle:
        pairs = (item.partition("=") for text in arguments.angle for item in text.split(","))
        angles = {found._state_name(name.strip()): period or "2*pi" for name, _, period in pairs}
        changes["angles"] = {**found.angles, **angles}
    found = found.replace(**changes) if changes else found
    return found.freeze(*frozen).with_parameters(**later) if frozen else found
