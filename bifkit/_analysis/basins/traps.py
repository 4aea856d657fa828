"""Neighbourhoods of attractors, inside which a trajectory counts as captured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bifkit._dynamics import stability
from bifkit._dynamics.limits.settling import Limit
from bifkit._integrate.coordinates import EXTINCT, Coordinates
from bifkit._integrate.ensemble import Course, Ensemble
from bifkit._integrate.targets import Target, target
from bifkit._model.angles import reduced, wrapped
from bifkit._model.field import Field

_CURVE_POINTS, _CLOUD_POINTS = 4096, 40_000
_TRIALS = 128  # for each radius, and twice as many around an attractor that is not a point
_SMALLEST, _LARGEST = 2e-5, 0.7
_MOST_TRIAL_STEPS = 1 << 17
_AT_REST = 1e-3  # of its goal: a trial that moves less between two looks has ended elsewhere


@dataclass(frozen=True)
class Metric:
    """Where distances from one attractor are measured.

    A population that is positive on it is taken in its logarithm. Each state is divided by its
    `unit`. Under periodic forcing the phase is added, as a point on a circle. Angles, whose
    coordinates repeat after their `turns`, are reduced.
    """

    coordinates: Coordinates
    plain: np.ndarray  # logarithmic coordinates that are taken out of their logarithm
    unit: np.ndarray
    period: float
    turns: np.ndarray

    @cached_property
    def seams(self) -> np.ndarray:
        """The period of each coordinate of a place, or 0."""
        return np.pad(self.turns / self.unit, (0, 2 * (self.period > 0)))

    def apart(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        return wrapped(z - other, self.seams) if self.turns.any() else z - other

    def place(self, v: np.ndarray, phase: np.ndarray) -> np.ndarray:
        if self.plain.any():
            v = np.where(self.plain, np.exp(np.clip(v, -700, 50)), v)
        z = reduced(np.clip(v, -1e100, 1e100) / self.unit, self.turns / self.unit)
        if not self.period > 0:
            return z
        angle = 2 * np.pi * phase / self.period
        return np.column_stack([z, np.cos(angle) / 2, np.sin(angle) / 2])

    def coordinates_of(self, z: np.ndarray) -> np.ndarray:
        v = z[:, : self.unit.size] * self.unit
        return np.where(self.plain, np.log(np.abs(v) + 1e-300), v)


@dataclass(frozen=True)
class Trap:
    """All places within `radius` of `points`, which lie on the attractor at the times `phases`.

    A cycle's points have `tangents`. `blur` is the distance that the points cannot resolve.
    """

    metric: Metric
    points: np.ndarray
    phases: np.ndarray
    tangents: np.ndarray | None
    blur: float
    radius: float

    @cached_property
    def _tree(self) -> KDTree:
        seams = self.metric.seams if self.metric.turns.any() else None
        return KDTree(self.points, boxsize=seams, compact_nodes=False, balanced_tree=False)

    @cached_property
    def _spacing(self) -> float:
        if self.tangents is None:
            return 0.0
        return float(
            np.linalg.norm(self.metric.apart(self.points[1:], self.points[:-1]), axis=1).max()
        )

    @cached_property
    def target(self) -> Target:
        """Most of the trap, in the form that a kernel can test."""
        metric = self.metric
        return target(metric.plain, metric.unit, metric.seams, self.points, self.radius)

    def distances(self, v: np.ndarray, phase: np.ndarray, reach: float) -> np.ndarray:
        """From the attractor. Those beyond `reach` may be given as infinite."""
        z = self.metric.place(v, phase)
        if len(self.points) == 1:
            offsets = self.metric.apart(z, self.points)
            return np.sqrt(np.einsum("ki,ki->k", offsets, offsets))
        reach += self._spacing
        boxed = (z > self._tree.mins - reach) & (z < self._tree.maxes + reach) | (
            self.metric.seams > 0
        )
        near, found = np.flatnonzero(boxed.all(axis=1)), np.full(len(z), np.inf)
        found[near], nearest = self._tree.query(z[near], distance_upper_bound=reach)
        if self.tangents is not None:
            near, nearest = near[nearest < len(self.points)], nearest[nearest < len(self.points)]
            offsets, tangents = (
                self.metric.apart(z[near], self.points[nearest]),
                self.tangents[nearest],
            )
            along = np.clip((offsets * tangents).sum(axis=1), -self._spacing, self._spacing)
            found[near] = np.linalg.norm(offsets - along[:, None] * tangents, axis=1)
        return found

    def holds(self, v: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return self.distances(v, phase, self.radius) <= self.radius

    def with_radius(self, radius: float) -> "Trap":
        """A wide tube needs fewer points, and is then searched faster."""
        if self.tangents is None:
            return replace(self, radius=radius)
        every = slice(None, None, int(np.clip(radius / 4 / self._spacing, 1, 64)))
        points, phases, tangents = self.points[every], self.phases[every], self.tangents[every]
        return Trap(self.metric, points, phases, tangents, self.blur, radius)


def narrow_trap(limit: Limit, course: Course, period: float, count: int = _CURVE_POINTS) -> Trap:
    """The narrowest neighbourhood that the computed attractor resolves. A curve has `count`
    points."""
    path, coordinates = limit.path, course.coordinates
    log, turns = coordinates.log, course.turns + 0 * coordinates.scale
    times = np.zeros(1)
    states = limit.state[None]
    if limit.kind == "cycle":
        times = path.finer(max(2, 4 * count // len(path.times)))
    elif limit.kind != "equilibrium":
        times = np.random.default_rng(0).choice(path.finer(4), _CLOUD_POINTS + 512)
    elif period > 0:
        times = np.linspace(0, period, count)
    states = np.tile(states, (times.size, 1)) if limit.kind == "equilibrium" else path.at(times)
    absent = log & (limit.faded | (states < 1e-100 * coordinates.scale).all(axis=0))

    def inward(u: np.ndarray) -> np.ndarray:
        return np.maximum(coordinates.inward(np.where(absent, 0.0, u)), EXTINCT)

    v = np.where(absent, 0.0, inward(states))
    sizes, extents = np.where(log, 1.0, np.maximum(np.abs(v).max(axis=0), 1.0)), np.ptp(v, axis=0)
    sizes, extents = np.where(turns > 0, [turns / 4, np.minimum(extents, turns)], [sizes, extents])
    unit = np.maximum(extents, sizes * (min(0.3 * (extents / sizes).max(), 1.0) or 1.0))
    metric = Metric(coordinates, absent, unit, period, turns)
    points, phases = metric.place(inward(states), times), np.nan_to_num(times % period)
    if times.size == 1:
        return Trap(metric, points, phases, None, 0.0, _SMALLEST)
    if limit.kind not in ("cycle", "equilibrium"):
        cloud = Trap(metric, points[512:], phases[512:], None, 0.0, 0.0)
        blur = float(np.median(cloud._tree.query(points[:512])[0]))
        return replace(cloud, blur=blur, radius=blur)
    if limit.kind == "cycle":
        lengths = np.append(
            0, np.linalg.norm(metric.apart(points[1:], points[:-1]), axis=1).cumsum()
        )
        times = np.interp(np.linspace(0, lengths[-1], count), lengths, times)
        points, phases = metric.place(inward(path.at(times)), times), np.nan_to_num(times % period)
    tangents = np.gradient(
        np.vstack([0 * points[0], metric.apart(points[1:], points[:-1])]).cumsum(0), axis=0
    )
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-300
    return Trap(metric, points, phases, tangents, _SMALLEST / 4, _SMALLEST)


def _trials(trap: Trap, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and phases of random starts, between half and all of `radii` away."""
    random, size = np.random.default_rng(0), trap.metric.unit.size
    anchors = random.integers(len(trap.points), size=radii.size)
    offsets = random.normal(size=(radii.size, size))
    # Trajectories run close to the faces where a population vanishes, so trials must too.
    thin = trap.metric.plain & (random.random(offsets.shape) < 0.3)
    offsets = np.where(thin, offsets * 10 ** random.uniform(-8, 0, offsets.shape), offsets)
    offsets *= (radii * random.uniform(0.5, 1, radii.size) / np.linalg.norm(offsets, axis=1))[
        :, None
    ]
    return trap.metric.coordinates_of(trap.points[anchors, :size] + offsets), trap.phases[anchors]


def _widest(trap: Trap, field: Field, course: Course, radii: np.ndarray, wait: float) -> int:
    """How many of the increasing `radii` pass: all trials come four times closer, after `wait`.

    Each radius leans on the smaller ones, so its trials need not go all the way.
    """
    levels = np.repeat(np.arange(radii.size), _TRIALS * (1 + (len(trap.points) > 1)))
    ensemble = Ensemble.starting(field, course, *_trials(trap, radii[levels]))
    goals, passed, failed = np.maximum(radii / 4, trap.blur), 0, radii.size
    deadline = _MOST_TRIAL_STEPS
    while len(ensemble) and ensemble.steps < deadline:
        before = trap.metric.place(ensemble.lanes.v, ensemble.lanes.phase)
        escaped, stuck = ensemble.advance(max(64, ensemble.steps // 4))
        own, lanes = levels[ensemble.numbers], ensemble.lanes
        home, ready = np.zeros(len(ensemble), bool), (lanes.t >= wait) | stuck
        for level in np.unique(own[ready]):
            some = ready & (own == level)
            distances = trap.distances(lanes.v[some], lanes.phase[some], goals[level])
            home[some] = distances <= goals[level]
        if passed:  # so that a mistake costs no more than a narrower trap
            moves = trap.metric.apart(trap.metric.place(lanes.v, lanes.phase), before)
            stuck |= ready & (np.linalg.norm(moves, axis=1) < _AT_REST * goals[own])
        failed = own[(escaped | stuck) & ~home].min(initial=failed)
        ensemble.keep(~home & (own < failed))
        if (lowest := levels[ensemble.numbers].min(initial=failed)) > passed:
            passed, deadline = int(lowest), min(4 * ensemble.steps + 256, _MOST_TRIAL_STEPS)
    return passed


def widened(trap: Trap, limit: Limit, field: Field, course: Course) -> Trap | None:
    """The trap with half the largest radius that passes. None if nothing nearby is attracted."""
    exponents = limit.exponents
    decays = limit.kind == "equilibrium" and (stability.signs(exponents) < 0).all()
    if limit.kind == "equilibrium":
        wait = -1 / exponents[0] if decays else 0.0
    elif limit.kind == "cycle":
        wait = 2 * limit.period
    else:
        wait = float(np.ptp(limit.path.times[-4000:]))
    radii = 2 * trap.radius * 2.0 ** np.arange(16)
    radii = radii[: max(1, np.count_nonzero(radii < _LARGEST))]
    # The basin of a stable equilibrium can be tiny, as below an Allee threshold.
    for _ in range(3 if decays else 1):
        if passed := _widest(trap, field, course, radii, wait):
            return trap.with_radius(radii[passed - 1] / 2)
        radii = radii[0] * 2.0 ** np.arange(-12, 0)
    return trap if limit.kind == "cycle" else None
