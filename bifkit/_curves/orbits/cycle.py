"""Cycles in one parameter: u' = T f(u, p) on [0, 1], u(1) = u(0), and a phase condition."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifkit._curves import multipliers
from bifkit._curves.collocation import mesh, variational
from bifkit._curves.collocation.delay import DelayCycleSystem
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.collocation.moving_mesh import MovingMeshSystem
from bifkit._curves.collocation.system import DIVERGENCE
from bifkit._curves.orbits.divergence import diverges
from bifkit._curves.orbits.march import Ending, reaches, whole
from bifkit._curves.orbits.patience import Patience
from bifkit._curves.orbits.periodic import Periodic
from bifkit._dynamics.spectra import in_order
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch, Cause, Curve
from bifkit._engine.events import find_events
from bifkit._engine.rows import UNTAGGED, Rows, concatenate, widened
from bifkit._engine.specials import Special
from bifkit._integrate.coordinates import LOWEST_LOG
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise
from bifkit._remarks import End

_BESIDE = 0.02  # in arclength
_SAME_ON_KINK = 2e-2  # collocation is of low order across a kink
_RELIABLE = 1e-3  # the largest error in the logarithm of a multiplier
_UNSURE = 0.1  # the same, beyond which not even its sign is sure
_MISSED = 1.0  # in that logarithm: ten times an error that leaves its sign unsure
_LATE = 1e-4  # of the range
_RIPPLE = 1e-4  # the error of a tangent's scaled parameter
_UNEVEN = 6.0  # a mesh whose widths differ by this factor has fronts, and moves with them
_TOUCHING = 1e-4  # in the logarithm of a multiplier: as near to 1 as a singular point is located
_SENSITIVITY = 1e3  # of that logarithm, or a slope, to a scaled step; with room for long periods
# From a branch point. After a round one, the first step back would land on the singular point.
_ACROSS = (1.7e-2, 1.3e-3)
_PAST_TIP = 1e-3  # of the range: far enough for the mesh's want of symmetry not to matter
_SLANTS = (0.0, 1.0, -1.0, 5.0, -5.0)


class Asymptote(NamedTuple):
    place: float
    period: float
    logs: np.ndarray
    slopes: np.ndarray

    def at(self, period: np.ndarray) -> np.ndarray:
        return in_order(self.logs + self.slopes * (period[:, None] - self.period))


@rowwise()
def _has_fronts(widths: Float[Array, " interval"]) -> Bool[Any, ""]:
    return widths.max() > _UNEVEN * xp.where(widths > 0, widths, 1.0).min()


class Cycles(Periodic):
    kind = "cycle"
    wanted_period = 0.0  # a diverging branch goes on at least to this period

    def __init__(self, base: StateSpace, log: np.ndarray, degree: int = mesh.DEGREE) -> None:
        if base.field.delay_count:
            self.system_type = DelayCycleSystem
        elif not base.field.forced:
            self.system_type = MovingMeshSystem
        super().__init__(base, log, degree)
        self._asymptotes: list[Asymptote] = []
        self.patience: Patience | None = None  # without it, a branch is followed to its ends
        self.loose_ends: list[np.ndarray] = []  # of other branches, as signatures

    def extras(self, shape: Shape) -> np.ndarray:
        return np.array(
            [shape.multiple, _has_fronts(shape.widths)][: self.layout.extra_constants], float
        )

    def shape_for(self, other: "Cycles", shape: Shape) -> Shape:
        """The same orbit in the other's coordinates. Its direction is of no use there."""
        nodes = other.from_base(self.to_base(shape.nodes[0]))
        return replace(shape, nodes=np.array([nodes, shape.nodes[1]]))

    def signature_for(self, other: Curve, rows: Rows) -> np.ndarray:
        if not isinstance(other, Cycles) or (other.space.log == self.space.log).all():
            return self.signature(rows)
        signatures = []
        for k in range(len(rows)):
            row = rows[k]
            row.x, row.tangent, row.constants = other.pack(self.shape_for(other, self.shape(row)))
            signatures.append(other.signature(row))
        return np.vstack(signatures)

    def _beyond(self, rows: Rows, asymptote: Asymptote) -> np.ndarray:
        unit = self.space.shares(rows.x)
        return (self.period(rows) > asymptote.period) & (np.abs(unit - asymptote.place) < _LATE)

    def multipliers(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        values, trivial = super().multipliers(rows)
        for each in self._asymptotes:
            lost, width = self._beyond(rows, each), max(values.shape[1], len(each.logs))
            values, trivial[lost] = widened(values, width, np.nan), _RELIABLE
            values[lost] = widened(each.at(self.period(rows)[lost]), width, np.nan)
        return values, trivial

    def table(self, rows: Rows) -> dict[str, Any]:
        beyond = np.zeros(len(rows), bool)
        for each in self._asymptotes:
            beyond |= self._beyond(rows, each)
        return super().table(rows) | {"extrapolated": beyond}

    def _measure_to_the_ends(self, branch: Branch) -> None:
        rows = branch.rows
        self._sharpen(rows)
        rows.spectrum, noise = self.spectrum(rows)
        if ends := branch.points("HOM", "HET"):
            self._extrapolate(rows, noise, ends)
        self.classify(rows, noise)

    def _sharpen(self, rows: Rows) -> None:
        """Tangents, and in the plane the multiplier, come from Newton's last iterate but one. Where
        that could decide a sign, as beside a Hopf point, take them from the solution itself."""
        slopes, logs = rows.tangent[:, 0] / self.units, np.abs(rows.payload[:, DIVERGENCE])
        signed = np.flatnonzero(np.abs(slopes) > self.flat)
        doubtful = (np.abs(slopes) < _SENSITIVITY * rows.residual) & (slopes != 0)
        turns = np.diff(slopes[signed] > 0)
        doubtful &= (doubtful[signed[1:][turns]] | doubtful[signed[:-1][turns]]).any()
        if self.space.dynamics.planar:
            doubtful |= (logs > 0) & (logs < _SENSITIVITY * rows.residual)
        doubtful &= rows.tag == UNTAGGED
        if (at := np.flatnonzero(doubtful)).size:
            found = self.probe(rows.x[at], rows.tangent[at], rows.constants[at])
            at, found = at[found.solved], found.where(found.solved)
            rows.tangent[at], rows.payload[at, DIVERGENCE] = (
                found.tangent,
                found.payload[:, DIVERGENCE],
            )

    def _extrapolate(self, rows: Rows, noise: np.ndarray, ends: list[tuple[int, Special]]) -> None:
        """Near a saddle with real leading rates, the multipliers' logarithms grow linearly with the
        period. Once the orbit is too near it to compute them, they go on along those lines."""
        unit, period = self.space.shares(rows.x), self.period(rows)
        # At a seam one cycle is on two meshes. Next to an invariant plane they may disagree.
        seams = np.flatnonzero(~rows.joined)
        seams = seams[np.abs(np.diff(rows.spectrum[:, 0].real))[seams] > 10 * _RELIABLE]
        doubtful = ~(noise[:, 0] < _RELIABLE)
        if seams.size:
            doubtful |= np.isin(rows.piece, rows.piece[[*seams, *seams + 1]])
        for row, special in ends:
            outward = np.arange(len(rows))[:: -1 if row else 1]
            late = np.maximum.accumulate(np.abs(unit[outward] - unit[row])) < _LATE
            lost = np.flatnonzero(late & doubtful[outward])
            inner = outward[lost[-1] + 1 :] if lost.size else lost
            earlier = inner[period[inner] < 0.9 * period[inner[:1]].max(initial=0)]
            if not earlier.size or "saddle_frequency" in special.coefficients:
                continue
            last, before = rows.spectrum[[inner[0], earlier[0]]]
            slopes = np.nan_to_num((last - before).real / (period[inner[0]] - period[earlier[0]]))
            slopes *= slopes * last.real > 0  # a trend towards the unit circle is rounding
            self._latest = None
            self._asymptotes.append(Asymptote(unit[row], period[inner[0]], last, slopes))
            tail = outward[: lost[-1] + 1]
            rows.spectrum[tail], noise[tail] = self._asymptotes[-1].at(period[tail]), 3 * _RELIABLE

    def parity(self, rows: Rows) -> np.ndarray:
        return multipliers.parity(rows)

    def rippling(self, rows: Rows, slopes: np.ndarray) -> np.ndarray:
        """A branch turns only where a multiplier is 1."""
        return (np.abs(slopes[:, 0]) < _RIPPLE) & ~(np.abs(rows.spectrum) < 1.0).any(axis=1)

    def tests(self, rows: Rows) -> np.ndarray:
        return (
            np.zeros((len(rows), 0)) if self.space.dynamics.planar else multipliers.flip_test(rows)
        )

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        slopes = np.abs(rows.tangent[:, 0]) / self.space.widths[:1]
        specials, still = [], (slopes < 1e-6) | self.is_canard(rows)
        # In a canard, errors may hide whether a multiplier passes 1 or -1.
        unsure = _has_fronts(self.layout.mesh(rows.constants))
        if unsure.any():
            unsure &= self.spectrum(rows)[1][:, 0] > _UNSURE
        for k in range(len(rows)):
            angle = abs(rows.spectrum[k, column[k]].imag)
            if cause is Cause.FOLD:
                specials.append(Special("LPC", "fold of cycles"))
            elif cause is Cause.TEST or (cause is Cause.CROSSING and angle == np.pi):
                specials.append(multipliers.oscillatory(self, rows[k], np.pi))
            elif cause is Cause.TURN:
                touching = abs(rows.spectrum[k, column[k]]) < _TOUCHING
                touching &= self.space.dynamics.dimension > 2
                specials.append(Special("BPC", "symmetry breaking") if touching else Special())
            elif angle > 0:
                specials.append(multipliers.oscillatory(self, rows[k], angle))
            elif still[k] or unsure[k]:
                specials.append(Special("LPC", "fold of cycles"))
            else:
                specials.append(Special("BPC", "branch point of cycles"))
            specials[-1].detail += "; the type is uncertain" * bool(unsure[k] and specials[-1].type)
        return specials

    def misses(self, rows: Rows, column: np.ndarray) -> np.ndarray:
        """Beside a canard a multiplier passes 1 so fast that an interpolated point can be far from
        it. With the parameter still moving, that would pass for a branch point."""
        logs = rows.spectrum[np.arange(len(rows)), column]
        far = (logs.imag == 0) & (np.abs(logs.real) > _MISSED)
        return far & _has_fronts(self.layout.mesh(rows.constants)) & ~self.is_canard(rows)

    def name_jump(self, stabler: Rows, other: Rows) -> Special | None:
        """By how many real multipliers lie beyond 1, and beyond -1, on either side."""
        both = concatenate([stabler, other])
        beyond = [(both.signs > 0) & (both.spectrum.imag == angle) for angle in (0, np.pi)]
        folds, flips = (np.logical_xor.reduce(each.ravel()) for each in beyond)
        if self.kinks(both)[0].any() or np.isnan(both.spectrum[:, 0]).any():
            return None
        if flips:
            return Special("PD", "within a canard")
        if folds:
            turns = self.is_canard(both).any() or both.tangent[:, 0].prod() <= 0
            return Special("LPC", "fold of cycles") if turns else None
        angle = abs(other.spectrum[0, (stabler.signs > 0).sum()].imag)
        return Special("NS", "degenerate", {"angle": angle}) if 0 < angle < np.pi else None

    def is_canard(self, rows: Rows) -> np.ndarray:
        """Whether an orbit with fronts changes while the parameter all but stands still."""
        still = np.abs(rows.tangent[:, 0]) < _RIPPLE * self.space.widths[:1]
        return still & _has_fronts(self.layout.mesh(rows.constants))

    def is_extreme(self, rows: Rows) -> np.ndarray:
        """Whether the cycle is a canard, or so unstable that its errors fill it."""
        return self.is_canard(rows) | ~(rows.spectrum[:, 0].real < multipliers.HUGE)

    def watch(self, pieces: list[Rows], final: bool) -> Ending | None:
        if ending := self.collapses(pieces):
            return ending
        if any(reaches(self, pieces, end) for end in self.loose_ends):
            return Ending(End.JOINED)
        cut = not final and self.patience is not None and self.patience.is_lost(self, pieces)
        wanted = self.space.options.max_period or self.wanted_period
        ending = None if self.space.field.forced else diverges(self, pieces, final or cut, wanted)
        return ending or (Ending(End.CUT) if cut else None)

    def follow(self, start: Rows, origin: tuple[Rows, Ending] | None = None) -> Branch:
        branch = whole(self, start, self.watch, origin)
        rows, (low, high) = branch.rows, self._before_spirals(branch)
        # There the parameter and the period are even in the amplitude, and any slope is an error.
        rows.tangent[branch.ends_with(End.HOPF, End.DOUBLING), :2] = 0.0
        self._measure_to_the_ends(branch)
        collapsed = branch.ends_with(End.HOPF, End.DOUBLING, End.FACE)
        for row in collapsed:
            rows.signs[row, np.nan_to_num(np.abs(rows.spectrum[row]), nan=np.inf).argmin()] = 0
        if self.kinks(rows)[0].any():
            self.same = _SAME_ON_KINK
        arcs, spirals = rows.arc[collapsed], [rows[:low], rows[high:]] * (high - low < len(rows))
        branch.rows = rows[low:high]
        del rows  # it is megabytes, and locating makes a copy
        find_events(branch)
        if spirals:
            branch.rows = concatenate([spirals[0], branch.rows, spirals[1]])
        for row, special in branch.points("LPC", "BPC", "PD", "NS"):
            special.type *= not self.kinks(branch.rows[row])[0][0]
        # Beside a collapse, a multiplier is 1 to within the mesh's error.
        for row, special in branch.points("BPC"):
            special.type *= bool((np.abs(arcs - branch.rows.arc[row]) > _BESIDE).all())
        self._drop_ripples(branch)
        self._drop_repeats(branch)
        branch.excuse(lambda each: (np.abs(each.arc[:, None] - arcs) <= _BESIDE).any(axis=1))
        return branch

    def _drop_ripples(self, branch: Branch) -> None:
        """Along a canard, the mesh's error decides where the parameter turns. Of two folds side
        by side there, one at which no multiplier is 1 is only that turn."""
        rows, folds = branch.rows, branch.points("LPC")
        for pair in pairwise(folds):
            both = rows[[row for row, _ in pair]]
            critical = (both.signs == 0).any(axis=1)
            if critical.sum() == 1 and np.ptp(self.space.shares(both.x)) < _RIPPLE:
                pair[int(critical.argmin())][1].type *= not self.is_canard(both).any()

    def _drop_repeats(self, branch: Branch) -> None:
        """Noise in a multiplier can give one point twice, or a fold where a branch collapses."""
        rows = branch.rows
        # The mesh's error is also that of the parameter, as a share of its range.
        unit = self.space.unit(rows.x[:, :1])
        places = np.column_stack([rows.arc / _BESIDE, unit / self.tolerance])
        seen = [("LPC", row) for row in branch.ends_with(End.HOPF, End.DOUBLING)]
        for row, special in branch.points("LPC", "PD", "NS"):
            gaps = [np.abs(places[row] - places[k]).max() for t, k in seen if t == special.type]
            seen.append((special.type, row))
            special.type *= bool(min(gaps, default=1) >= 1)

    def _before_spirals(self, branch: Branch) -> tuple[int, int]:
        """The range of rows outside the late windings to a saddle-focus, whose folds never end."""
        rows, limits = branch.rows, [0, len(branch.rows)]
        unit = self.space.shares(rows.x)
        for row, special in branch.points("HOM", "HET"):
            step = -1 if row else 1
            late = int((np.maximum.accumulate(np.abs(unit - unit[row])[::step]) < _LATE).sum())
            if late < len(rows) - 2 and special.coefficients.get("saddle_frequency", 0) > 0:
                limits[bool(row)] = len(rows) - late if row else late
        return limits[0], max(limits[1], limits[0] + 1)

    def leave(
        self, shape: Shape, offsets: tuple[float, ...], along: Shape | None = None
    ) -> tuple[Rows, Rows] | None:
        """A cycle just beside a singular one, in its direction; and the singular one as a row.

        `along` is the direction of the known branch, towards which the new one may slant."""
        x, direction, constants = self.pack(shape)
        weights = self.weights(x, constants)
        unit = 1 / np.linalg.norm(weights * direction)
        slanted = self.pack(along)[1] if along else 0.0
        for offset in offsets:
            for slant in _SLANTS if along else _SLANTS[:1]:
                guess = x + offset * (unit * direction + slant * slanted) / np.hypot(1, slant)
                found = self.probe(guess, direction, constants, 15)
                distance = np.linalg.norm(weights * (found.x - x))
                if found.solved[0] and distance < 10 * offset:
                    origin = found[[0]]
                    origin.x, origin.arc = x, origin.arc + distance
                    origin.tangent = -(found.x - x) / distance if along else -unit * direction
                    origin.payload[:, 1] = 0.0
                    return found, origin
        return None


def positive_states(base: StateSpace, v: np.ndarray) -> np.ndarray:
    """The states to follow in their logarithm, for an orbit through the states v [..., n]."""
    v = v.reshape(-1, base.size)
    # What never rises above the number that stands for zero is a residue of rounding.
    present = (v > 0).all(axis=0) & (v > np.exp(LOWEST_LOG + 1)).any(axis=0)
    return base.log | base.invariant & present


def from_hopf(
    base: StateSpace, v: np.ndarray, p: np.ndarray, omega: float, vector: np.ndarray
) -> tuple[Cycles, Rows, Rows] | None:
    """The first cycle beside a Hopf point with this eigenvector, and the point as a cycle."""
    curve = Cycles(base, positive_states(base, v))
    count = mesh.FEWEST_INTERVALS + 2
    widths = np.full(count, 1 / count)
    phase = np.exp(2j * np.pi * mesh.node_places(widths, curve.degree))[..., None]
    phase[-1, -1] = 1.0
    vector = np.where(base.populations & (v == 0), 0.0, vector)
    wave = (phase * vector / np.where(curve.space.log & ~base.log, v, 1.0)).real
    scalars = [*base.free_of(p), np.log(2 * np.pi / omega)]
    shape = mesh.shape_of(scalars, curve.from_base(v) + 0 * wave, widths, p).heading(0.0, wave)
    pair = curve.leave(shape, (2e-3, 2e-4, 2e-5, 2e-2))
    return pair and (curve, *pair)


def _mode(curve: Cycles, point: Rows, multiplier: float) -> tuple[Shape, np.ndarray, float]:
    local = curve.periodic_expansion(point)
    return local.shape, *local.null_vectors(multiplier)[:2]


def along_mode(curve: Cycles, shape: Shape) -> Shape:
    """A cycle at a fold, heading along its branch, where the parameter stands still."""
    period, scale = np.exp(shape.scalars[0, 1]), curve.scales(shape)[0]
    mode, stretch, _ = variational.CycleExpansion(curve.space, shape, period, scale).null_vectors(
        1.0
    )
    return shape.heading([0.0, stretch], mode)


def from_doubling(
    curve: Cycles, point: Rows, offsets: tuple[float, ...] = (2e-3, 2e-4, 2e-2, 2e-5)
) -> tuple[Cycles, Rows, Rows] | None:
    shape, mode, _ = _mode(curve, point, -1.0)
    if 2 * len(shape.widths) > curve.capacities[-1]:
        return None
    doubled = Shape(
        shape.scalars + np.array([[0.0, np.log(2)], [0.0, 0.0]]),
        np.concatenate([shape.nodes, shape.nodes + curve.winding(point) * curve.space.periods], 1),
        np.tile(shape.widths / 2, 2),
        shape.p,
        2 * shape.multiple,
    )
    pair = curve.leave(doubled.heading(0.0, np.concatenate([mode, -mode])), offsets)
    return pair and (curve, *pair)


def from_branch_point(curve: Cycles, point: Rows) -> list[tuple[Cycles, Rows]]:
    """Cycles on both halves of the branch that crosses at a branch point of cycles."""
    shape, mode, stretch = _mode(curve, point, 1.0)
    shape = shape.on_fixed_mesh() if np.any(shape.stretch) else shape
    x, other, constants = curve.pack(shape.heading([0.0, stretch], mode))
    weights, along = curve.weights(x, constants)[0], curve.pack(shape)[1][0]
    other = _across(other[0] / np.linalg.norm(weights * other[0]), along, weights)
    if np.linalg.norm(weights * other) < 1e-2:
        return _parent(curve, shape.heading([0.0, stretch], mode))
    scalars, nodes = other[:2], curve.layout.nodes(other)[: len(shape.widths)]
    nodes[..., np.abs(nodes / curve.scales(shape)[0]).max(axis=(0, 1)) < 1e-8] = 0.0
    found = []
    for sign in (1, -1):
        if pair := curve.leave(shape.heading(sign * scalars, sign * nodes), _ACROSS, shape):
            found += in_own_coordinates(curve, pair[0])
    # A half in logarithms ends on the face. The other passes it, and so holds that half too.
    return sorted(found, key=lambda each: each[0].space.log.sum())


def _parent(curve: Cycles, tip: Shape) -> list[tuple[Cycles, Rows]]:
    """The symmetric branch through the tip of a pitchfork, which heads along the critical mode.

    Moving the parameter alone may leave the Jacobian singular, so the guesses lie on the
    tangent. Solving for that at the tip adds some multiple of the mode, which is removed."""
    x, mode, constants = curve.pack(tip)
    weights, held = curve.weights(x, constants), curve.pack(tip.heading([1.0, 0.0]))[1]
    tangent, found = _across(curve.probe(x, held, constants, 1).tangent, mode, weights), []
    for offset in (_PAST_TIP, -_PAST_TIP):
        guess = x + offset * curve.space.widths[0] * tangent / tangent[0, 0]
        if (rows := curve.probe(guess, held, constants, 20)).solved[0]:
            found.append(curve.settle(curve.shape(rows).heading([1.0, 0.0])))
    return [(curve, rows) for rows in found if rows is not None]


def _across(vector: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its part at right angles to the other."""
    return vector - other * np.sum(weights**2 * other * vector) / np.sum(weights**2 * other**2)


def in_own_coordinates(curve: Cycles, rows: Rows) -> list[tuple[Cycles, Rows]]:
    """A cycle that has left an invariant face, in logarithms; none if it has left the domain."""
    base, shape = curve.base, curve.shape(rows)
    v = curve.to_base(shape.nodes[0])
    if (base.populations & (base.walls[0] >= 0) & (v.max(axis=(0, 1)) < 0)).any():
        return []
    log = curve.space.log | positive_states(base, v)
    if (log == curve.space.log).all():
        return [(curve, rows)]
    other = Cycles(base, log)
    settled = other.settle(curve.shape_for(other, shape).heading([1.0, 0.0]))
    return [] if settled is None else [(other, settled)]
