"""What the curves of orbits share: packing a mesh for the compiled loop, and adapting it."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._curves.collocation import measures, mesh
from bifkit._curves.collocation.condensation import Condensation, OrbitMethod
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.collocation.system import ERRORS, PARAMETER_WEIGHT, STRAIN, OrbitSystem
from bifkit._curves.collocation.unpacking import unpacked
from bifkit._curves.collocation.variational import history
from bifkit._curves.problem import Problem
from bifkit._dynamics.dense import generic
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.state_space import Setting, StateSpace
from bifkit._engine.rows import Rows, widened
from bifkit._engine.stepping import Control
from bifkit._engine.tracer import Marched, Tracer
from bifkit._integrate.coordinates import inward, outward
from bifkit._integrate.path import extremes
from bifkit._model.angles import embedded, for_embedded, recentring, swept, windings
from bifkit._native import xp
from bifkit._native.arrays import Array, empty
from bifkit._native.kernel import rowwise

STEP_FACTOR = 5.0  # orbits take longer steps than equilibria, in their own norm
PERIOD_SHARE = 0.25  # a signature holds this share of log T
_BULGE = 1e-3  # of a step in `head`, where the parameters and the period turn within it
_TARGET = 0.015  # of the tolerance, on a new mesh: room for some steps before the next
_LOCATED = 0.01  # of the tolerance, which is then about the error of a special point
_KINK_TOLERANCE = 1e-5
_BATCH_NUMBERS = 1 << 18


def _fitted(array: np.ndarray, width: int) -> np.ndarray:
    return array[:, :width].copy() if width < array.shape[1] else widened(array, width)


def _batches(rows: Rows) -> list[Rows]:
    """Parts of a size for which work arrays stay small, however long the branch."""
    size = max(1, _BATCH_NUMBERS // rows.x.shape[1])
    return (
        [rows[low : low + size] for low in range(0, len(rows), size)]
        if len(rows) > size
        else [rows]
    )


@rowwise("n")
def _scales(
    points: Float[Array, "point d"],
    log: Bool[Array, " n"],
    base: Float[Array, "5 n"],
    *,
    out: tuple[Float[Array, " n"], Float[Array, " n"]],
) -> None:
    """Of the first n components. `base` is the `Setting.states` of the equilibria."""
    extremes(points[:, : log.size], out=(ends := empty(2, log.size)))
    (low, high), (scale, relative), extent = ends, out, ends[1] - ends[0]
    floor = xp.where(log, 0.3, 0.1 * Setting(base, None).sizes((low + high) / 2, xp))
    # A population that is vanishing altogether does so in a few steps.
    rarity = xp.where(log & (base[0] == 0), xp.log(1e-3 * abs(base[2]) + 1e-300) - high, 0.0)
    scale[:] = xp.maximum(extent, xp.maximum(floor, rarity))
    relative[:] = xp.maximum(extent, 0.1 * scale * xp.maximum((extent / scale).max(), 1e-3))
    relative[:] = xp.where(log, xp.minimum(relative, 4.0), relative)


class Orbits(Problem):
    """`base` is the space of the equilibria. `space` has the orbit's own logarithmic states."""

    system_type: Any = OrbitSystem
    capacities: tuple[int, ...] = (96, mesh.MOST_INTERVALS)
    periodic = True
    stencil, same, flat = 2e-3, 3e-5, 1e-7

    def __init__(self, base: StateSpace, log: np.ndarray, degree: int = mesh.DEGREE) -> None:
        super().__init__(replace(base, log=log))
        self.base, self.degree, self._own_log = base, degree, log & ~base.log
        self.units = self.space.widths / PARAMETER_WEIGHT
        self.tolerance = base.options.mesh_tolerance
        self.precision = _LOCATED * self.tolerance
        self.layout = self._system(0)
        self._tracers: dict[int, Tracer] = {}
        self._kinked: dict[bytes, bool] = {}

    def _system(self, capacity: int) -> Any:
        logarithmic = self.base.logarithmic or bool(self.base.invariant.any())
        return self.system_type(self.space.field, logarithmic, self.free, self.degree, capacity)

    def bounds(self) -> np.ndarray:
        longest = self.space.options.max_period
        return self.limits([-np.inf], [np.log(longest) if longest else np.inf], [1e-13])

    def tracer(self, size: int) -> Tracer:
        """Only a delay equation has one for each size."""
        size *= bool(self.space.field.delay_count)
        if size not in self._tracers:
            count = (size - self.layout.scalar_count) // self.layout.interval_size
            method = OrbitMethod(self._system(count)) if size else Condensation(self.layout)
            longest = self.longest_step
            control = Control(longest, min(max(longest, 0.15), 0.3), 2e-6, 12)
            self._tracers[size] = Tracer(method, self.space.setting, self.bounds(), control)
        return self._tracers[size]

    @property
    def longest_step(self) -> float:
        return STEP_FACTOR * self.space.options.max_step

    def _size(self, intervals: int) -> int:
        return self.layout.scalar_count + intervals * self.layout.interval_size

    def intervals(self, constants: np.ndarray) -> np.ndarray:
        return (self.layout.mesh(constants) > 0).sum(axis=-1)

    def _resized(self, count: int, constants: np.ndarray, *vectors: np.ndarray) -> list[np.ndarray]:
        """Constants and unknowns with room for this many intervals."""
        room = self.layout.mesh(constants).shape[1]
        sizes = constants.shape[1] + count - room, *[self._size(count)] * len(vectors)
        return [_fitted(*pair) for pair in zip((constants, *vectors), sizes, strict=True)]

    def _narrowed(self, rows: Rows, count: int) -> Rows:
        """A delay equation's rows are as wide as its kernel's capacity, which wastes memory."""
        rows.constants, rows.x, rows.tangent = self._resized(
            count, rows.constants, rows.x, rows.tangent
        )
        rows.payload = _fitted(rows.payload, ERRORS + count)
        return rows

    def _for_kernel(self, constants: np.ndarray, *vectors: np.ndarray) -> list[np.ndarray]:
        capacity = self._capacity(int(self.intervals(constants).max(initial=0)))
        return self._resized(capacity, constants, *vectors)

    def probe(
        self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray, iterations: int = 10
    ) -> Rows:
        if not self.space.field.delay_count:
            return super().probe(guess, direction, constants, iterations)
        room = self.layout.mesh(constants).shape[1]
        constants, guess, direction = self._for_kernel(constants, guess, direction)
        return self._narrowed(super().probe(guess, direction, constants, iterations), room)

    def march(
        self, x: np.ndarray, direction: np.ndarray, constants: np.ndarray, step: float, most: int
    ) -> Marched:
        """At most so many steps from one solution, on its mesh."""
        if not self.space.field.delay_count:
            return self.tracer(0).march(x, direction, constants, step, most)
        constants, x, direction = self._for_kernel(constants, x, direction)
        marched = self.tracer(x.shape[1]).march(x, direction, constants, step, most)
        self._narrowed(marched.rows, int(self.intervals(constants)[0]))
        return marched

    def _capacity(self, count: int) -> int:
        return next(each for each in self.capacities if each >= count)

    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return self.tracer(0).weights(x, constants)

    def period(self, rows: Rows) -> np.ndarray:
        return np.exp(rows.x[:, self.free])

    def polynomials(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The state's nodes [rows, intervals, nodes, n], and the widths, of which some are zero."""
        return unpacked(self.layout, rows.x, rows.constants)

    def winding(self, rows: Rows) -> Int[np.ndarray, "row state"]:
        if not self.space.periods.any():
            return np.zeros((len(rows), self.space.size), np.int32)
        nodes, widths = self.polynomials(rows)
        last = nodes[np.arange(len(rows)), (widths > 0).sum(axis=1) - 1, -1]
        return windings(last - nodes[:, 0, 0], self.space.periods)

    def shape(self, rows: Rows, k: int = 0) -> Shape:
        known = self.layout.unpack(rows.constants[k])
        both, used = np.array([rows.x[k], rows.tangent[k]]), np.count_nonzero(known.widths)
        p = self.space.parameters(known.p, both[:1, : self.free])[0]
        scalars, nodes = both[:, : self.layout.scalar_count], self.layout.nodes(both)[:, :used]
        widths = self.layout.widths(both[0], rows.constants[k])[:used]
        stretch = self.layout.blocks(both[1])[:used, -1]
        stretch = stretch - stretch @ widths if self.layout.stretches else 0.0
        return Shape(scalars, nodes, widths, p, max(1, round(known.extras[0])), stretch)

    def to_base(self, v: np.ndarray) -> np.ndarray:
        return outward(v, self._own_log)

    def from_base(self, v: np.ndarray) -> np.ndarray:
        return inward(v, self._own_log)

    def scales(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Each component's unit in the norm, and the size to which its error is relative."""
        points = shape.nodes[0].reshape(-1, shape.nodes.shape[3])
        return _scales(points, self.space.log, self.base.setting.states)

    def extras(self, shape: Shape) -> np.ndarray:
        return np.array([shape.multiple])

    def pack(self, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One job: (x, direction, constants)."""
        scale, relative = self.scales(shape)
        both = widened(shape.scalars, self._size(len(shape.widths)))
        blocks = self.layout.blocks(both)[:, : len(shape.widths)]
        blocks[1, :, -1] = shape.stretch
        blocks[..., : shape.nodes[0, 0].size] = shape.nodes.reshape(2, len(shape.widths), -1)
        tolerance = self.tolerance
        if self.space.field.switch_count and self._crosses_kink(shape):
            tolerance = max(tolerance, _KINK_TOLERANCE)
        constants = [shape.p, scale, tolerance * relative, self.extras(shape), shape.widths]
        return both[:1], both[1:], np.concatenate(constants)[None]

    def adapted(self, rows: Rows, k: int = 0, finer: float = 1.0) -> Shape | None:
        """A row on a mesh that spreads its error evenly, or None if no mesh is large enough."""
        shape = self.shape(rows, k)
        errors = rows.payload[k, ERRORS : ERRORS + len(shape.widths)]
        before = self.layout.unpack(rows.constants[k]).precision
        errors = errors * min(1.0, (before / (self.tolerance * self.scales(shape)[1])).max())
        parts = finer * mesh.needs(errors / _TARGET, self.degree + 1, self.periodic)
        count = max(mesh.FEWEST_INTERVALS, int(np.ceil(parts.sum())))
        for capacity in self.capacities:
            if count <= 1.2 * capacity:
                return shape.on(mesh.equidistributed(shape.widths, parts, min(count, capacity)))
        return None

    def settle(self, shape: Shape, iterations: int = 20) -> Rows | None:
        """Solve in the plane normal to the shape's direction, on a mesh that is fine enough."""
        held = shape.scalars[1] * (not shape.nodes[1].any())
        for _ in range(10):
            rows = self.probe(*self.pack(shape), iterations)
            if not rows.solved[0]:
                return None
            rows.x[0, : held.size] = np.where(held != 0, shape.scalars[0], rows.x[0, : held.size])
            if rows.payload[0, STRAIN] < 0.3:
                return rows
            finer = self.adapted(rows)
            if finer is None:
                return None
            shape = finer.heading(held) if held.any() else finer
        return None

    def signature(self, rows: Rows) -> np.ndarray:
        """Moments in the orbit's own coordinates, where the quadrature is accurate.

        They are the same after a shift in time, and for an orbit that is run through twice."""
        parts = [self._moments(each) for each in _batches(rows)]
        return np.concatenate([self.head(rows), np.concatenate(parts)], axis=1)

    def head(self, rows: Rows) -> np.ndarray:
        """The first columns of the signature, which cost nothing: the parameters and the period."""
        free = self.space.unit(rows.x[:, : self.free])
        return np.concatenate([free, rows.x[:, self.free, None] * PERIOD_SHARE], axis=1)

    def may_pass(self, rows: Rows, targets: np.ndarray) -> bool:
        head = self.head(rows)
        distance = np.abs(head - targets[:, None, : head.shape[1]]).max(axis=2)
        reach = 2 * (np.abs(head[1:] - head[:-1]).max(axis=1) + _BULGE)
        return len(rows) < 2 or bool((np.maximum(distance[:, 1:], distance[:, :-1]) < reach).any())

    def _moments(self, rows: Rows) -> np.ndarray:
        nodes, widths = self.polynomials(rows)
        n, periods = self.space.size, self.space.periods
        angles, log = (for_embedded(each, periods) for each in (periods > 0, self.space.log))
        with np.errstate(all="ignore"):
            nodes = embedded(nodes, periods)
            centre, spread = measures.moments(nodes, widths)
            plain = for_embedded(self.base.sizes((np.abs(centre) + spread)[:, :n]), periods)
            sizes = np.where(log, 3 * np.hypot(1, spread), plain)
            mixtures = generic(len(log), 2).T / (np.sqrt(n) * sizes[:, None])
            turns = self.layout.unpack(rows.constants).extras[:, 0] * self.space.field.forced
            parts = [
                np.where(angles, centre / plain, self.base.warped(self.to_base(centre[:, :n]))),
                np.where(log, np.arcsinh(spread) / 3, spread / plain),
                measures.handedness(nodes, widths, centre, mixtures, turns),
                np.sign(self.winding(rows))[:, periods > 0],
            ]
        return np.hstack(parts)

    def _crosses_kink(self, shape: Shape) -> bool:
        period, places = np.exp(shape.scalars[0, self.free]), shape.places[:, :-1].ravel()
        states = history(self.space, shape, period, places)
        sides = np.sign(linearise(self.space, states, shape.p, places * period).switches)
        return bool(((sides != sides[0]) | (sides == 0)).any())

    def kinks(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        touching = np.zeros(len(rows), bool)
        for k in range(len(rows) * bool(self.space.field.switch_count)):
            key = rows.x[k, : self.layout.scalar_count + 1].tobytes()
            if key not in self._kinked:
                self._kinked[key] = self._crosses_kink(self.shape(rows, k))
            touching[k] = self._kinked[key]
        return touching, np.zeros(len(rows), bool)

    def table(self, rows: Rows) -> dict[str, Any]:
        parts = [self._table(each) for each in _batches(rows)]
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _table(self, rows: Rows) -> dict[str, Any]:
        space, p, period = self.space, self.parameters(rows), self.period(rows)
        nodes, widths = self.polynomials(rows)
        states, log = space.states(nodes, p[:, None, None]), np.zeros(len(space.model.states), bool)
        smooth, log[space.kept] = nodes, space.log
        if space.size < len(log):
            smooth = states.copy()
            smooth[..., space.kept] = nodes
        low, high = outward(measures.ranges(smooth, widths), log).transpose(1, 0, 2)
        shown = np.repeat((widths > 0)[:, :, None], self.degree + 1, axis=2)
        shown[:, 1:, 0] = False
        times = mesh.node_places(widths, self.degree) * period[:, None, None]
        table = {}
        if space.model.angles:
            periods, count = space.model._periods, (widths > 0).sum(axis=1)
            states = states - recentring(low, high, periods)[:, None, None]
            low, high = swept(low, high, periods)
            gain = states[range(len(p)), count - 1, -1] - states[:, 0, 0]
            table["winding"] = windings(gain, periods)
        table |= {
            "states": states[:, 0, 0],
            "states_min": low,
            "states_max": high,
            "parameters": p,
            "period": period,
            "orbit_size": shown.sum(axis=(1, 2)),
            "orbit_time": times[shown],
            "orbit_states": states.reshape(shown.size, -1).compress(shown.ravel(), axis=0),
        }
        if space.model.outputs:
            values = space.model._outputs_at(states, p[:, None, None], times)
            ends = measures.ranges(values, widths)
            table["outputs_min"], table["outputs_max"] = ends[:, 0], ends[:, 1]
        return table
