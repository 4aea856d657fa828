"""Regimes, shaded and named, for two-parameter diagrams and sweeps."""

import itertools
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from bifkit._plot import style
from bifkit._plot.rasters import Raster, Tags
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import plain_name

_MOST_ENTRIES = 26
_MOST_GREYS = 8  # more cannot be told apart
_ATTRACTORS = {
    "rest": ("stable",),
    "a cycle": ("stable_cycles", "sampled_cycles"),
    "chaos or a torus": ("irregular",),
}
_STABLE_SHADES = ("#7FD1AE", "#9CCBF0", "#EEDD88", "#F5B899", "#D9C2E6", "#BBCC66")


@dataclass(frozen=True)
class Regime:
    tag: str
    words: str
    colour: Any


def _count(result: xr.Dataset, name: str) -> np.ndarray | None:
    found = (each for key, each in result.items() if str(key).removeprefix("regime_") == name)
    return next((each.values for each in found if each.dims == ("regime_id",)), None)


def _letters() -> Iterator[str]:
    return (string.ascii_uppercase[k % 26] + str(k // 26 or "") for k in itertools.count())


def regimes_of(result: xr.Dataset, known: dict[str, Regime]) -> dict[int, Regime]:
    """How each regime is shown. One that is `known` from another panel looks the same here.

    With delays only the regimes with a stable equilibrium have a colour. The others are greys
    that darken with the number of unstable roots, and that number is the tag if it can be.
    """
    numbers, words = result["regime_id"].values.tolist(), result["description"].values.tolist()
    order, tags = np.arange(len(numbers)), [""] * len(numbers)
    roots, stable = _count(result, "unstable_roots"), _count(result, "stable")
    fixed = {k: "white" for k, text in enumerate(words) if text == "no equilibria"}
    shades: Sequence[Any] = style.SHADES
    if roots is not None and stable is not None:
        order, shades = np.lexsort((roots, stable == 0)), _STABLE_SHADES
        if len(set(roots)) == len(roots):
            tags = [str(count) for count in roots]
        greys = np.linspace(0.98, 0.74, max(np.sum(stable == 0), 4))
        without = order[stable[order] == 0]
        fixed = {k: to_hex((grey,) * 3) for k, grey in zip(without, greys, strict=False)}
    if "tag" in result.data_vars:
        tags = [str(tag) for tag in result["tag"].values]
    if "colour" in result.data_vars:
        fixed = dict(enumerate(result["colour"].values.tolist()))
    for k in order.tolist():
        if words[k] not in known:
            taken = [each.tag for each in known.values()]
            used = [each.colour for each in known.values()]
            tag = tags[k] or next(letter for letter in _letters() if letter not in taken)
            colour = fixed.get(k) or min(shades, key=used.count)
            known[words[k]] = Regime(tag, words[k], colour)
    return {numbers[k]: known[words[k]] for k in order}


def name_regimes(sheet: Sheet, regimes: dict[int, Regime], raster: Raster) -> None:
    """Shade a raster of regimes, with a tag in each and a legend in words."""
    raster.shade(sheet, {number: regime.colour for number, regime in regimes.items()})
    present = set(np.unique(raster.classes).tolist())
    shown = [number for number in regimes if number in present]
    labels = {}
    for number in shown[:_MOST_ENTRIES]:
        regime = regimes[number]
        # A number is the count of unstable roots, which the words give already.
        tag = f"{regime.tag}: " if sheet.wants_labels and not regime.tag.isdigit() else ""
        sheet.swatch(tag + regime.words, regime.colour)
        if sheet.wants_labels:
            labels[number] = sheet.label(regime.tag, (np.nan, np.nan), True, fontweight="bold")
    if len(shown) > _MOST_ENTRIES:
        sheet.swatch(f"and {len(shown) - _MOST_ENTRIES} more regimes", "none", edgecolor="none")
    if present - set(regimes):
        sheet.swatch("census unknown or not trusted", style.UNKNOWN_SHADE)
    sheet.before_arranging.append(Tags(raster, labels))


def trusted_regimes(result: xr.Dataset) -> xr.DataArray:
    regime = result["regime"]
    return regime.where(result["status"] == 0, -1) if "status" in result else regime


def _by_attractors(result: xr.Dataset) -> xr.Dataset:
    """The regimes of a delay equation's plane, merged where the same kinds of motion attract."""
    held = {
        words: sum(each for name in names if (each := _count(result, name)) is not None) > 0
        for words, names in _ATTRACTORS.items()
    }
    table = np.column_stack(np.broadcast_arrays(*held.values()))
    kinds, merged = np.unique(table, axis=0, return_inverse=True)
    words = [", or ".join(np.array(list(held))[row]) or "nothing known to attract" for row in kinds]
    regime = result["regime"]
    regime = regime.copy(data=np.append(merged, -1)[regime.values])
    variables = {"regime": regime, "description": ("regime_id", words)}
    return xr.Dataset(variables, {"regime_id": np.arange(len(words))})


def shade_regimes(sheet: Sheet, result: xr.Dataset, names: Sequence[str]) -> None:
    both = all(_count(result, name) is not None for name in ("unstable_roots", "stable_cycles"))
    if both and result.sizes["regime_id"] > _MOST_GREYS and "colour" not in result:
        result = _by_attractors(result)
    own = {plain_name(str(each), names): each for each in result["regime"].dims}
    dimensions = [own[name] for name in names]
    classes = trusted_regimes(result).transpose(*dimensions).values
    raster = Raster.on(sheet.ax, [result[each].values for each in dimensions], classes)
    name_regimes(sheet, regimes_of(result, sheet.shared("regimes")), raster)
