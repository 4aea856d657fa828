"""What a phase portrait shows beside the basins: the flow, equilibria, manifolds and cycles."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.attractor import orbit_of
from bifkit._analysis.equilibria import equilibria
from bifkit._analysis.grids.tiles import Grid
from bifkit._budget import OutOfTime, check_budget
from bifkit._dynamics.limits.settling import FOREVER, Limit, Settling
from bifkit._dynamics.motion import Motion
from bifkit._errors import BifkitError
from bifkit._integrate.path import Path
from bifkit._model.angles import swept
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._results.metadata import record, unannounced

_MESH, _MOST_EQUILIBRIA = 201, 64
_LONGEST = {"stable manifold": 30.0, "unstable manifold": 4.0}  # in widths of the grid
_BACKWARD_STEPS = 32_000
Curve = tuple[str, np.ndarray]


def portrait(
    model: Model,
    grid: Grid,
    base: np.ndarray,
    motion: Motion,
    limits: list[Limit],
    options: Options,
) -> tuple[dict[str, Any], list[str], list[str]]:
    """A portrait's variables, notes and warnings. `base` holds the states outside the grid."""
    curves = [
        (
            "stable cycle" if limit.kind == "cycle" else limit.kind,
            orbit_of(motion, limit, limit.path)[1],
        )
        for limit in limits
        if limit.kind != "equilibrium"
    ]
    variables: dict[str, Any] = {}
    notes, warnings = list[str](), list[str]()
    if not motion.field.forced:
        if len(grid.names) == 2 and not model.discrete:
            variables |= _flow(model, grid, base, motion)
        try:
            check_budget()
            found = _equilibria(model, grid, options)
            notes += [f"about the equilibria: {text}" for text in record(found, "warnings", [])]
            states, words = found["states"].values, found["stability"].values
            variables["equilibrium_states"] = (("equilibrium", "state"), states)
            variables["equilibrium_stability"] = ("equilibrium", words)
            if (
                motion.space.dynamics.planar
                and len(grid.names) == 2
                and len(states) <= _MOST_EQUILIBRIA
            ):
                plane = _Plane(model, grid, motion)
                curves += plane.curves(states[:, motion.space.kept], words, limits)
        except BifkitError as error:
            notes.append(f"the equilibria are left out: {error}")
        except OutOfTime:
            lacking = "" if "equilibrium_states" in variables else "equilibria, "
            warnings.append(
                f"the budget max_seconds ran out: the portrait has no {lacking}manifolds or "
                "unstable cycles"
            )
    sizes = [len(points) for _, points in curves]
    points = np.vstack([np.zeros((0, motion.field.size)), *(points for _, points in curves)])
    kinds = np.repeat(np.array([kind for kind, _ in curves], dtype=object), sizes)
    if curves:
        variables["curve_states"] = (("curve_point", "state"), motion.space.expand(points))
        variables["curve"] = ("curve_point", np.repeat(np.arange(len(curves)), sizes))
        variables["curve_kind"] = ("curve_point", kinds)
    return variables, notes, warnings


def _equilibria(model: Model, grid: Grid, options: Options) -> xr.Dataset:
    """Those in the smallest box that holds the domain and the grid."""
    domain = dict(model.domain or {})
    for name, axis in zip(grid.names, grid.axes, strict=True):
        values = np.append(axis, domain.get(name, ()))
        if name not in domain and name not in model.log and 0 < values.min() < 0.1 * values.max():
            values = np.append(values, 0.0)
        if values.min() < values.max():
            domain[name] = (values.min(), values.max())
    with unannounced():
        return equilibria(model.replace(domain=domain), options=replace(options, progress=False))


def _flow(model: Model, grid: Grid, base: np.ndarray, motion: Motion) -> dict[str, Any]:
    axes = tuple(
        (np.geomspace if name in model.log and axis.min() > 0 else np.linspace)(
            axis.min(), axis.max(), _MESH
        )
        for name, axis in zip(grid.names, grid.axes, strict=True)
    )
    states = motion.space.expand(
        Grid(grid.names, axes).points(model.states, base)[:, motion.space.kept]
    )
    with np.errstate(all="ignore"):
        rates = model._field.evaluate(states, None, 0.0, model._values)
    return {
        "flow": (("flow_x", "flow_y", "state"), rates.reshape(_MESH, _MESH, -1)),
        "flow_x": ("flow_x", axes[0]),
        "flow_y": ("flow_y", axes[1]),
    }


class _Plane:
    """The invariant curves of a model with two states."""

    def __init__(self, model: Model, grid: Grid, motion: Motion) -> None:
        self.motion = replace(motion, tolerance=max(motion.tolerance, 1e-9))
        axes = [grid.axes[grid.names.index(name)] for name in motion.field.states]
        self.ends = np.array([(axis.min(), axis.max()) for axis in axes]).T
        self.log = np.isin(motion.field.states, model.log) & (self.ends[0] > 0)
        self.widths = np.maximum(np.ptp(self.ends, axis=0), 1e-3 * motion.scale)
        self.escape = max(1e3 * (np.abs(self.ends) / motion.scale).max(), 1e3)

    def _on_page(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            shares = np.log(u / self.ends[0]) / np.log(self.ends[1] / self.ends[0])
        free = np.where(self.motion.space.periods > 0, np.inf, 0.0)  # an angle comes back into view
        return np.clip(
            np.nan_to_num(np.where(self.log, shares, (u - self.ends[0]) / self.widths)),
            -1 - free,
            2 + free,
        )

    def _run(self, u: np.ndarray, direction: float, steps: int) -> Path:
        """The path from u, with the time counted upward in either direction."""
        check_budget()
        path = self.motion.run(u, 0.0, self.escape).advance(direction * FOREVER, steps)
        return replace(path, times=direction * path.times)

    def _sizes(self, u: np.ndarray) -> np.ndarray:
        own = (self.motion.invariant | self.log) & (u != 0)
        return np.where(own, np.abs(u), np.where(self.log, self.ends[0], self.widths))

    def _drawn(self, kind: str, path: Path) -> Curve:
        """At most the length that a figure can take, without points that it cannot tell apart."""
        states = path.at(path.finer(4))
        states = states[np.isfinite(states).all(axis=1)]
        lengths = np.linalg.norm(np.diff(self._on_page(states), axis=0), axis=1).cumsum()
        lengths = lengths[lengths <= _LONGEST.get(kind, np.inf)]
        index = np.unique(np.append(0, lengths) // 1e-3, return_index=True)[1]
        return kind, states[np.append(index, lengths.size)]

    def _beside(self, u: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        """u ± offset, unless that makes a population negative where the grid has none."""
        barred = self.motion.invariant & (self.ends[0] >= 0)
        offset = np.where(np.abs(offset) < 1e-13 * self._sizes(u), 0.0, offset)
        return [each for each in (u + offset, u - offset) if not (barred & (each < 0)).any()]

    def curves(self, states: np.ndarray, words: np.ndarray, limits: list[Limit]) -> list[Curve]:
        curves, seeds = [], []
        for u, stability in zip(states, words, strict=True):
            sizes = self._sizes(u)
            if stability == "stable focus":
                seeds += self._beside(u, 1e-2 * sizes)[:1]
            if stability != "saddle":
                continue
            jacobian = self.motion.jacobians(u[None])[0].sum(axis=0)
            values, vectors = np.linalg.eig(jacobian * sizes / sizes[:, None])
            for value, vector in zip(values.real, vectors.real.T, strict=True):
                for start in self._beside(u, 1e-5 * vector * sizes):
                    path = self._run(start, np.sign(value), 2048)
                    curves.append(self._drawn(f"{'un' * bool(value > 0)}stable manifold", path))
                    seeds += [path.states[-1]] * bool(value < 0 and path.stop == "steps")
        for limit in limits:
            if limit.kind == "cycle":
                u, extent = limit.state, np.ptp(limit.path.states, axis=0)
                extent = np.where(self.motion.invariant, np.minimum(extent, np.abs(u)), extent)
                normal = (self.motion.rates(u) / extent)[::-1] * [1, -1]
                seeds += self._beside(u, 1e-3 * extent * normal / np.linalg.norm(normal))
        return curves + [self._drawn("unstable cycle", path) for path in self._repelling(seeds)]

    def _repelling(self, seeds: list[np.ndarray]) -> list[Path]:
        """In the plane, an unstable cycle attracts when time runs backward."""
        cycles: list[Path] = []
        for u in seeds:
            cycle = self._backward_cycle(u)
            if cycle is not None and not any(
                _same_cycle(cycle, other, self.motion.space.periods) for other in cycles
            ):
                cycles.append(cycle)
        return cycles

    def _backward_cycle(self, u: np.ndarray) -> Path | None:
        limit = Settling(self.motion, u, self.escape, backward=True).verdict(_BACKWARD_STEPS)
        if limit.kind != "cycle":
            return None
        _, weights, states = limit.path.quadrature()
        growth = limit.period * weights @ np.einsum("kdii->k", self.motion.jacobians(states))
        return limit.path if growth > 1e-3 else None


def _same_cycle(one: Path, other: Path, periods: np.ndarray) -> bool:
    first, second = (swept(low, high, periods) for low, high in (one.extremes(), other.extremes()))
    return bool((np.abs(first - second) <= 1e-3 * np.ptp(first, axis=0)).all())
