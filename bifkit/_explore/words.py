"""What the page says about a result, and the commands that carry on from it."""

import os
import shlex
from typing import Any

import xarray as xr

from bifkit._explore.packing import digits
from bifkit._plot.quantities import names_along
from bifkit._results.metadata import record

_TITLES = {
    "diagram": "Bifurcation diagram",
    "continuation": "Continuation",
    "equilibria": "Equilibria",
    "sweep": "Sweep",
    "basins": "Basins of attraction",
    "simulate": "Trajectory",
    "attractor": "Attractor",
}


def _model_lines(model: dict[str, Any], varied: set[str]) -> list[str]:
    form = "{}(t+1) = {}" if model.get("discrete") else "{}' = {}"
    lines = [form.format(*each) for each in model.get("equations", {}).items()]
    lines = lines or ["a Python function of " + ", ".join(model["states"])]
    for table in ("definitions", "outputs"):
        lines += [f"{name} = {text}" for name, text in model.get(table, {}).items() if name != text]
    lines += [f"{name} is an angle of period {x}" for name, x in model.get("angles", {}).items()]
    lines += [f"the forcing has the period {model['period']}"] if model.get("period") else []
    fixed = [f"{k} = {digits(x)}" for k, x in model["parameters"].items() if k not in varied]
    return [*dict.fromkeys(lines), *["", ", ".join(fixed)] * bool(fixed)]


def about(result: xr.Dataset) -> dict[str, Any]:
    model, over = record(result, "model"), record(result, "over", {})
    ranges = [f"{name} from {digits(ends[0])} to {digits(ends[1])}" for name, ends in over.items()]
    varied = {*over, *record(result, "across", {})}
    varied |= set(map(str, result["regime"].dims)) if "regime" in result else set()
    what, stretches = _TITLES[result.attrs["analysis"]], record(result, "stretches", {})
    named = model.get("name") not in (None, "model")
    return {
        "title": model["name"] if named else what,
        "subtitle": ", ".join([what] * named + ranges),
        "model": "\n".join(_model_lines(model, varied)),
        "warnings": [[text, stretches.get(text)] for text in record(result, "warnings", [])],
        "notes": record(result, "notes", []),
        "version": str(result.attrs.get("bifkit_version", "")),
    }


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def commands(result: xr.Dataset, source: str | None) -> dict[str, Any]:
    """The pieces of commands, quoted here, so that the page adds only numbers.

    The command line cannot read a model that is a Python function, so that gets Python's words.
    The file is named without its folder, since a page is made to be passed on.
    """
    model, over = record(result, "model"), record(result, "over", {})
    shell = "equations" in model
    quoted: Any = shlex.quote if shell else repr
    file = os.path.basename(source or result.encoding.get("source") or "RESULT.nc")
    labels = result["label"].values.ravel().tolist() if "label" in result else []
    names = [*names_along(result, "state"), *model["parameters"]]
    return {
        "shell": shell,
        "file": quoted("./" * file.startswith("-") + file),
        "names": [[name, quoted(name)] for name in names],
        "labels": [[label, quoted(label)] for label in labels if label],
        "ranges": [[name, *map(_number, sorted(ends))] for name, ends in over.items()],
    }
