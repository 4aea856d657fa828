"""The one dataset of branches: a flat table along `point`."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int

from bifkit._curves.steady.steady import end_rows
from bifkit._dynamics.stability import WORDS
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.rows import IN_CACHE, UNTAGGED, Rows, widened
from bifkit._engine.sifting import Runs
from bifkit._engine.specials import SpecialTable
from bifkit._model.model import Model
from bifkit._remarks import Remark
from bifkit._results.assembly import assembled
from bifkit._results.columns import Columns, scatter, texts
from bifkit._results.metadata import MEASURES, attributes
from bifkit._results.naming import labelled, stability

_ALONG_ORBITS = "orbit_time", "orbit_states"


class _Shown(NamedTuple):
    """A branch's rows, and their `numbers` along `point`. Its `plain` ones lie between them."""

    branch: Branch
    rows: Rows
    numbers: Int[np.ndarray, " row"]
    kinds: np.ndarray | None
    plain: Runs | None

    @property
    def span(self) -> slice:
        return slice(int(self.numbers[0]), int(self.numbers[-1]) + 1)


def _shown(branch: Branch, first: int) -> _Shown:
    """Where the mesh changes, one solution has two rows. A tagged one stays."""
    rows, kinds = branch.rows, branch.kinds
    if branch.plain is not None:
        numbers, runs = branch.plain.among(rows)
        return _Shown(branch, rows, first + numbers, kinds, runs)
    if not (branch.many or rows.joined.all()):
        seams = np.flatnonzero(~rows.joined)
        repeats = np.where(rows.tag[seams + 1] == UNTAGGED, seams + 1, seams)
        keep = np.ones(len(rows), bool)
        keep[repeats[rows.tag[repeats] == UNTAGGED]] = False
        rows, kinds = rows[keep], None if kinds is None else kinds[keep]
    return _Shown(branch, rows, np.arange(first, first + len(rows)), kinds, None)


def _table(curve: Any, rows: Rows) -> dict[str, np.ndarray]:
    table = curve.table(rows)
    unstable, words = stability(curve, rows, table)
    table["stability"] = words.astype(np.int8)
    if (roots := table.pop("eigenvalues", None)) is not None:
        table["eigenvalues_real"], table["eigenvalues_imag"] = roots.real, roots.imag
        if (unknown := np.isnan(roots.real)).any():
            table["eigenvalues_imag"] = np.where(unknown, np.nan, roots.imag)
    table["states"] = states = np.ascontiguousarray(table["states"])
    return {
        "states_min": states,
        "states_max": states,
        "unstable": unstable.astype(np.int32),
    } | table


def _tables(shown: _Shown) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    rows = shown.rows
    for part in (slice(low, low + IN_CACHE) for low in range(0, len(rows), IN_CACHE)):
        yield part, _table(shown.branch.curve, rows[part] if len(rows) > IN_CACHE else rows)


def _put_sifted(columns: Columns, shown: _Shown) -> None:
    branch, span, rooms = shown.branch, shown.span, dict[str, np.ndarray]()
    for part, table in _tables(shown):
        if not rooms:
            rooms = {
                name: columns.room(name, span.start, span.stop, x) for name, x in table.items()
            }
            branch.curve.write(branch.plain, shown.plain, rooms)
        for name, values in table.items():
            scatter(rooms[name], shown.numbers[part] - span.start, values)
    branch.plain = None


def _numbers(every: Sequence[_Shown]) -> tuple[Columns, dict[str, Any]]:
    """The columns along `point`, and those along orbits.

    A batch's rows are used up. They are as large as the dataset, which then takes their memory."""
    columns, nodes = Columns(every[-1].span.stop if every else 0), defaultdict(list)
    for shown in every:
        if shown.branch.many:
            shown.rows.drop("tangent", "payload", "residual", "arc")
    for shown in every:
        if shown.plain is not None:
            _put_sifted(columns, shown)
            continue
        for part, table in _tables(shown):
            for name, values in table.items():
                if name in _ALONG_ORBITS:
                    nodes[name].append(values)
                else:
                    columns.put(name, int(shown.numbers[part.start]), values)
        if shown.branch.many:
            shown.rows.drop("x", "constants", "spectrum", "signs")
    return columns, {name: np.concatenate(parts) for name, parts in nodes.items()}


def _columns(branches: Sequence[Branch]) -> tuple[Columns, dict[str, np.ndarray], list[_Shown]]:
    """Those of numbers along `point`; those that are whole; and the rows shown of each branch."""
    every, lengths = list[_Shown](), [np.zeros(0, int)]
    for branch in branches:
        every.append(_shown(branch, every[-1].span.stop if every else 0))
    columns, whole = _numbers(every)
    usual = branches[0].curve.kind if branches else ""
    stops, kinds = texts(columns.count), texts(columns.count, usual)
    for shown in every:
        branch, rows, span = shown.branch, shown.rows, shown.span
        ends = end_rows(rows) if branch.many else np.array([0, len(rows) - 1])
        places = shown.numbers[ends]
        lengths.append(places[1::2] - places[::2] + 1)
        if branch.ends:
            sides = 2 * (rows.piece[ends] if branch.many else 0) + np.arange(len(ends)) % 2
            stops[places] = np.array([*map(str, branch.ends)], object)[sides]
        if shown.kinds is not None or branch.curve.kind != usual:
            kinds[span] = branch.curve.kind if shown.kinds is None else shown.kinds
    counts = np.concatenate(lengths)
    numbers = np.arange(len(counts), dtype=np.int32).repeat(counts)
    return columns, {"branch": numbers, "stop": stops, "kind": kinds} | whole, every


def _orbits(columns: Columns, whole: Mapping[str, np.ndarray]) -> dict[str, Any]:
    sizes = columns.take("orbit_size", dtype=np.int64)
    logs = columns.take("multipliers", 1, dtype=complex)
    with np.errstate(over="ignore", invalid="ignore"):
        moduli, real = np.exp(logs.real), (logs.imag == 0) | (np.abs(logs.imag) == np.pi)
        imaginary = np.where(real & ~np.isnan(moduli), 0.0, moduli * np.sin(logs.imag))
    return {
        "multipliers_real": (("point", "mode"), moduli * np.cos(logs.imag)),
        "multipliers_imag": (("point", "mode"), imaginary),
        "log_multipliers": (("point", "mode"), logs.real),
        "extrapolated": ("point", columns.take("extrapolated", dtype=bool)),
        "orbit_start": ("point", np.cumsum(sizes) - sizes),
        "orbit_size": ("point", sizes),
        "orbit_time": ("node", whole["orbit_time"]),
        "orbit_states": (("node", "state"), whole["orbit_states"]),
    }


def _outputs(model: Model, columns: Columns, variables: dict[str, Any]) -> dict[str, Any]:
    p = variables["parameters"][1]
    times: np.ndarray | float = np.nan
    found = {}
    if "orbit_size" in variables:
        sizes, states = variables["orbit_size"][1], variables["orbit_states"][1]
        along = model._outputs_at(states, np.repeat(p, sizes, axis=0), variables["orbit_time"][1])
        found["orbit_outputs"], times = (("node", "output"), along), np.where(sizes, 0.0, np.nan)
    values = model._outputs_at(variables["states"][1], p, times)
    found["outputs"] = (("point", "output"), values)
    for name in ("outputs_min", "outputs_max"):
        ends = columns.take(name, len(model.outputs))
        found[name] = (("point", "output"), np.where(np.isnan(ends), values, ends))
    return found | {"output": ("output", np.array(list(model.outputs), object))}


def _rotations(model: Model, columns: Columns, period: np.ndarray) -> dict[str, Any]:
    winding = columns.take("winding", len(model.states), dtype=np.int32)
    rates = np.where(winding != 0, winding * model._periods / period[:, None], 0.0)
    return {"winding": (("point", "state"), winding), "mean_frequency": (("point", "state"), rates)}


def _labels(code: str) -> Iterator[str]:
    stem = code + "_" * code[-1].isdigit()
    return (f"{stem}{number}" for number in itertools.count(1))


def _special_points(
    space: StateSpace, variables: dict[str, Any], rows: np.ndarray, specials: SpecialTable
) -> dict[str, list[str]]:
    """Add what is known of the labelled points. Returns the coordinates of their tables."""
    count = len(variables["kind"][1])
    types, details = specials.texts("type"), specials.texts("detail")
    numbered = {each.type: _labels(each.type) for each in specials.varieties if each.type}
    labels = [*map(next, map(numbered.__getitem__, types))]
    for name, words in (("type", types), ("label", labels), ("detail", details)):
        variables[name] = ("point", texts(count))
        variables[name][1][rows] = words
    error = np.full(count, np.nan)
    if rows.size:
        free = variables["parameters"][1][rows][:, list(space.free)]
        error[rows] = (specials.errors * np.where(space.log_free, free, 1.0)).max(axis=1)
    variables["error"] = ("point", error)
    names, table = specials.coefficients()
    for name in set(names) & set(MEASURES):
        values = table[:, names.index(name)]
        variables[name][1][rows[~np.isnan(values)]] = values[~np.isnan(values)]
    own = [k for k, name in enumerate(names) if name not in MEASURES]
    variables["coefficients"] = (("special", "coefficient"), table[:, own])
    if joined := specials.saddles.items():
        most = max(len(each) for _, each in joined)
        saddles = np.full((len(specials), most, len(space.model.states)), np.nan)
        for k, each in joined:
            saddles[k, : len(each)] = each
        variables["saddle_states"] = (("special", "saddle", "state"), saddles)
    return {"special": labels, "coefficient": [names[k] for k in own]}


def dataset(
    analysis: str,
    space: StateSpace,
    branches: Sequence[Branch],
    warnings: Sequence[Remark] = (),
    extra: Mapping[str, Any] | None = None,
    **records: Any,
) -> xr.Dataset:
    """`extra` holds further variables as (dimensions, values), and `records` attributes."""
    model, n = space.model, len(space.model.states)
    columns, whole, shown = _columns(branches)
    variables: dict[str, Any] = {}
    for name in ("states", "states_min", "states_max"):
        variables[name] = (("point", "state"), columns.take(name, n))
    known = len(model.parameters)
    p = columns.take("parameters", known)[:, :known]
    variables["parameters"] = (("point", "parameter"), p)
    variables["branch"] = ("point", whole["branch"])
    variables["unstable"] = ("point", columns.take("unstable", dtype=np.int32))
    variables["stability"] = ("point", WORDS[columns.take("stability", dtype=np.int8)])
    variables |= {name: ("point", whole[name]) for name in ("kind", "stop")}
    for name in MEASURES:
        variables[name] = ("point", columns.take(name))
    for name in ("eigenvalues_real", "eigenvalues_imag"):
        variables[name] = (("point", "mode"), columns.take(name, 1))
    if "orbit_size" in columns:
        variables |= _orbits(columns, whole)
        spectra = [name for name, (dims, _) in variables.items() if "mode" in dims]
        width = max(variables[name][1].shape[1] for name in spectra)
        variables |= {
            name: (("point", "mode"), widened(variables[name][1], width, np.nan))
            for name in spectra
        }
    if model.outputs:
        variables |= _outputs(model, columns, variables)
    if model.angles:
        variables |= _rotations(model, columns, variables["period"][1])
    points = labelled((each[:3] for each in shown), len(space.free))
    names = _special_points(space, variables, *points)
    names |= {"state": list(model.states), "parameter": list(model.parameters)}
    variables |= {name: (name, np.array(values, object)) for name, values in names.items()}
    over = dict(zip(space.names, space.ranges.T.tolist(), strict=True))
    domain = dict(zip(model.states, space.box.T.tolist(), strict=True))
    records = {"over": over, "domain": domain, "notes": []} | records
    attrs = attributes(analysis, model, space.options, warnings, **records)
    # The fast path spares xarray from inspecting every text.
    variable: Any = xr.Variable
    data = {
        name: variable(*pair, fastpath=True)
        for name, pair in (variables | dict(extra or {})).items()
    }
    return assembled(data, attrs)
