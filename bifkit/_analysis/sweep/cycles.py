"""The stable cycles in each cell of a tile: trajectories, hurried on by Newton's method."""

import numpy as np

from bifkit._analysis.sweep.catalogue import Catalogue, Neighbours
from bifkit._analysis.sweep.matrices import eigenvalues, inverses
from bifkit._analysis.sweep.seeds import as_identity, chart_of, departures, local_sizes, sinks_of
from bifkit._analysis.sweep.space import SweepSpace
from bifkit._analysis.sweep.turns import GONE, RETURNED, RUNNING, Request, Turn, turn
from bifkit._engine.lanes import run_lanes
from bifkit._model.angles import reduced, windings, wrapped

_FIRST_BUDGET, _MOST_STEPS, _MOST_TURNS = 96, 60_000, 120
_ROUGH, _CLOSE, _TRUST = 1e-4, 0.25, 0.2
_AT_REST, _SMALL = 1e-11, 0.05
# An escape may be too slow to reach the chart's limits: this share of them, for long, is enough.
_REMOTE, _MOST_REMOTE_STEPS = 1e-4, _MOST_STEPS // 4


class GridCycles:
    """A row of `found` holds, in the chart, a cycle's lowest and highest values and its area,
    which identify it, and then one of its points and how well it is known."""

    def __init__(
        self,
        space: SweepSpace,
        p: np.ndarray,
        neighbours: Neighbours,
        states: np.ndarray,
        unstable: np.ndarray,
        tolerance: float,
        known: np.ndarray | None = None,
    ) -> None:
        self.space, self.p, self.neighbours, self.tolerance = space, p, neighbours, tolerance
        self.states, self.unstable, self.size = states, unstable, space.field.size
        self.chart = chart_of(space)
        self.sizes = local_sizes(space, self.chart, states)
        self.sinks = sinks_of(self.chart, states, self.sizes, unstable == 0)
        empty = np.zeros((len(p), 0, 3 * self.size + 2))
        self.found = Catalogue(empty if known is None else known, self._tolerance)
        self.undecided = np.zeros(len(p), bool)
        self._lane = np.dtype(
            [
                *((name, int) for name in ("cell", "budget", "steps", "turns", "remote")),
                *((name, bool) for name in ("circling", "stiff")),
                *((name, float) for name in ("tolerance", "closeness", "trust", "gap")),
                *((name, float, (self.size,)) for name in ("start", "retreat")),
                ("metric", float, (self.size, self.size)),
            ]
        )

    def _tolerance(self, rows: np.ndarray) -> np.ndarray:
        size = self.size
        extent = (rows[..., size : 2 * size] - rows[..., :size]).max(axis=-1, keepdims=True)
        lengths = np.repeat(extent * (2e-3 + rows[..., -1:]), 2 * size, axis=-1)
        area = np.abs(rows[..., 2 * size, None])
        return np.concatenate([lengths, 0.5 * area + 0.02 * extent**2], axis=-1)

    def run(self, numbers: np.ndarray, each: int) -> None:
        """Start beside every equilibrium that is not stable, and at `each` places in the domain."""
        if not self.space.can_cycle:
            return
        cells, slots = np.nonzero((self.unstable != 0) & ~np.isnan(self.states[:, :, 0]))
        origins, near = departures(
            self.space, self.p[cells], self.states[cells, slots], self.sizes[cells, slots]
        )
        far = self.space.starts((numbers[:, None] * each + np.arange(each)).ravel())
        far = np.where(self.chart.log & (far == 0), 1e-3 * self.chart.scale, far)
        cells = np.append(cells[origins], np.repeat(np.arange(len(self.p)), each))
        starts = np.vstack([near, far])
        starts = np.where(self.chart.log, np.abs(starts), starts)
        inside = self.space.is_physical(starts, self.p[cells])
        z = self.chart.coordinates.inward(starts[inside])
        self._follow(self._lanes(cells[inside], z, circling=False))

    def offer(self, cells: np.ndarray, rows: np.ndarray) -> None:
        """Try cycles of other cells in `cells`."""
        self._follow(self._lanes(cells, rows[:, 2 * self.size + 1 : -1], circling=True))

    def _lanes(self, cells: np.ndarray, starts: np.ndarray, circling: bool) -> np.ndarray:
        lanes = np.zeros(len(cells), self._lane)
        lanes["cell"], lanes["start"], lanes["circling"] = cells, starts, circling
        lanes["budget"] = _FIRST_BUDGET * (8 if circling else 1)
        lanes["tolerance"], lanes["closeness"], lanes["trust"] = _ROUGH, _CLOSE, _TRUST
        lanes["retreat"], lanes["gap"], lanes["metric"] = np.nan, np.inf, np.eye(self.size)
        return lanes

    def _follow(self, lanes: np.ndarray) -> None:
        while len(lanes):
            kinds = lanes["circling"] + 2 * lanes["stiff"]
            lanes = np.concatenate([self._advance(lanes[kinds == k]) for k in np.unique(kinds)])
            spent = (lanes["steps"] > _MOST_STEPS) | (lanes["turns"] > _MOST_TURNS)
            self.undecided[lanes["cell"][spent]] = True
            lanes = lanes[~spent]

    def _advance(self, lanes: np.ndarray) -> np.ndarray:
        """One turn of lanes of one kind. Returns those that go on, and any new ones."""
        circling, stiff, cells = bool(lanes["circling"][0]), bool(lanes["stiff"][0]), lanes["cell"]
        request = Request(
            lanes["start"], self.p[cells], lanes["tolerance"], lanes["closeness"], lanes["budget"],
            lanes["metric"], self.sinks[cells],
        )  # fmt: skip
        done = run_lanes(turn, self.space.field, (circling, stiff), self.chart, request)
        level = self.chart.level
        absent = done.high < level
        extent = (np.maximum(done.high, level) - np.maximum(done.low, level)).max(axis=1)
        small = extent < _AT_REST * (1 + np.abs(np.where(absent, 0, done.end)).max(axis=1))
        ended = (done.outcome == GONE) | (small & ~(absent & (done.rate > 0)).any(axis=1))
        returned = (done.outcome == RETURNED) & ~ended
        # Nothing else is known of a jump that does not come round, so go back and jump less far.
        retreats = ~returned & ~np.isnan(lanes["retreat"][:, 0]) & (lanes["trust"] > _TRUST / 20)
        retreats &= done.outcome != RUNNING
        later = lanes.copy()
        later["steps"] += done.steps
        later["start"] = np.where(
            retreats[:, None],
            lanes["retreat"],
            np.where(absent, level - 5, reduced(done.end, self.chart.turns)),
        )
        later["trust"] /= np.where(retreats, 5, 1)
        later["retreat"] = np.nan
        later["circling"] = returned | retreats
        later["stiff"] |= (done.steps > 24 * _FIRST_BUDGET) & (2 * done.stiff_steps > done.steps)
        later["budget"] = np.where(returned, 8 * done.steps + _FIRST_BUDGET, 2 * lanes["budget"])
        later["budget"] = np.minimum(later["budget"], _MOST_STEPS // 3)
        later["metric"][returned] = _whitening(done.moments[returned])
        later["remote"] = np.where(self._is_remote(done), lanes["remote"] + done.steps, 0)
        ended = (ended & ~retreats) | (later["remote"] > _MOST_REMOTE_STEPS)
        if not circling or not returned.any():
            return later[~ended]
        turns = Turn(*(part.compress(returned, 0) for part in done))
        circled = self._steer(lanes["start"][returned], later[returned], turns, extent[returned])
        return np.concatenate([later[~ended & ~returned], circled])

    def _is_remote(self, done: Turn) -> np.ndarray:
        """Whether some state stayed far outside the domain for the whole turn."""
        log, top = self.chart.log, self.chart.top
        edge = np.where(log, top + np.log(_REMOTE), top * _REMOTE)
        return ((done.low > edge) | (~log & (done.high < -edge))).any(axis=1)

    def _steer(
        self, starts: np.ndarray, lanes: np.ndarray, done: Turn, extent: np.ndarray
    ) -> np.ndarray:
        """Newton's method for the return map P, so far as it leads where the flow does.

        Where P contracts, the step solves (I - P') δ = P(z) - z. Where P slowly expands, the same
        step is taken backwards. Either is kept within a share of the orbit's extent.
        """
        absent = done.high < self.chart.level
        present = ~absent[:, :, None] & ~absent[:, None, :]
        shift = np.where(absent, 0.0, wrapped(done.end - starts, self.chart.turns))
        derivative = np.where(
            present, np.clip(np.nan_to_num(done.monodromy, nan=1e9), -1e99, 1e99), 0.0
        )
        multipliers = eigenvalues(derivative)
        radius = np.abs(multipliers).max(axis=0)
        margin = np.abs(1 - multipliers).min(axis=0)
        usable = (margin > 1e-12) & (radius < 1e6)
        matrices = np.eye(self.size) - np.where(usable[:, None, None], derivative, 0.0)
        step = np.linalg.solve(matrices, shift[..., None])[..., 0]
        gap, length = np.abs(shift).max(axis=1) / extent, np.abs(step).max(axis=1) / extent
        noise = 10 * lanes["tolerance"]
        precise = lanes["tolerance"] <= self.tolerance
        fading = (~absent | (done.end < starts)).all(axis=1)
        closed = precise & (gap < noise) & ((length < 1e-6) | (gap < noise / 100))
        neutral = closed & (np.abs(radius - 1) < noise)
        self.undecided[lanes["cell"][neutral]] = True
        found = closed & (radius < 1) & fading & ~neutral

        outward = (multipliers.real > 1).any(axis=0) & (np.einsum("mi,mi->m", step, shift) < 0)
        jumps = (length > gap) & (outward | (radius < 1)) | (radius < 1) & (gap < 0.05)
        stride = np.sqrt(np.einsum("mi,mij,mj->m", step, lanes["metric"], step)) + 1e-300
        factor = (
            np.minimum(np.where(outward, np.maximum(stride, 1e-3), stride), lanes["trust"]) / stride
        )
        jumps &= usable & (factor * length > np.where(outward, gap, 0.0)) & (gap < lanes["trust"])
        target = starts + (np.where(outward, -factor, factor))[:, None] * step
        risky = jumps & (outward | (extent > _SMALL))
        lanes["retreat"] = np.where(risky[:, None], lanes["start"], np.nan)
        lanes["start"] = np.where(jumps[:, None] & ~absent, target, lanes["start"])
        # A cycle of several loops, or a torus, comes back closer after more turns.
        wanders = ~jumps & ~outward & (gap > 0.7 * lanes["gap"]) & (gap > noise)
        lanes["closeness"] = np.where(
            wanders, np.minimum(lanes["closeness"], gap / 2), lanes["closeness"]
        )
        lanes["gap"] = gap
        lanes["tolerance"] = np.clip(np.where(gap < 1e-3, 0.0, 1e-2 * gap), self.tolerance, _ROUGH)
        lanes["turns"] += 1

        level = self.chart.level
        error = np.minimum(3 * length + noise / np.maximum(margin, 1e-12), 0.05)
        low, high = np.maximum(done.low, level), np.maximum(done.high, level)
        change, turns = np.where(absent, 0.0, done.end - starts), self.chart.turns
        rotates = turns.any() and windings(change, turns).any(axis=1)
        area = np.where(rotates, 0.0, done.area)  # a rotation has none
        rows = np.column_stack(
            [*as_identity(low, high, change, turns), area, lanes["start"], error]
        )
        repeats = (radius < 1) & (length < 1e-2) & self.found.knows(lanes["cell"], rows, slack=3)
        offers = self._keep(lanes["cell"][found], rows[found])
        return np.concatenate([lanes[~(found | neutral | repeats)], offers])

    def _keep(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add the new cycles that reach the domain. Returns lanes that try them next door."""
        low, high = (
            self.chart.coordinates.outward(rows[:, k * self.size :][:, : self.size]) for k in (0, 1)
        )
        box = self.space.newton_box
        reaches = ((low <= box.high) & (high >= box.low)).all(axis=1)
        cells, rows = cells[reaches], rows[reaches]
        new = self.found.novel(cells, rows)
        cells, rows = cells[new], rows[new]
        self.found.add(cells, rows)
        beside, origins = self.neighbours.of(cells)
        fewer = self.found.counts[beside] < self.found.counts[cells[origins]]
        wanted = fewer | ~self.found.knows(beside, rows[origins], slack=100)
        return self._lanes(
            beside[wanted], rows[origins[wanted], 2 * self.size + 1 : -1], circling=True
        )


def _whitening(moments: np.ndarray) -> np.ndarray:
    """The metric in which a turn is round, with a diameter near 1.

    Around a focus, a section that is normal to the flow in this metric points at the focus.
    """
    moments = moments / moments[:, :1, :1]
    covariance = moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:]
    floor = 1e-4 * np.trace(covariance, axis1=1, axis2=2) + 1e-100
    return inverses(8 * (covariance + floor[:, None, None] * np.eye(covariance.shape[1])))
