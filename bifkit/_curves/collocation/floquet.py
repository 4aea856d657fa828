"""Floquet multipliers of ODE cycles, as complex logarithms, without forming the monodromy matrix.

The variational equation is integrated by Radau IIA steps. The direction of the flow is divided out
of the transfer matrices, and periodic QR iteration gives the eigenvalues of their product.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from bifkit._budget import check_budget
from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.products import log_eigenvalues, periodic_schur
from bifkit._dynamics.derivatives import linearisation, linearise
from bifkit._dynamics.spectra import in_order
from bifkit._dynamics.state_space import StateSpace
from bifkit._native import lanes, xp
from bifkit._native.arrays import Array, Vector, call, constant, empty, stored, workspace
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.lanes import LANES
from bifkit._native.linear import product, set_identity
from bifkit._native.listing import fusing
from bifkit._native.scalars import (
    WHOLE,
    Real,
    Truth,
    Whole,
    converted,
    in_any_lane,
    in_lane,
    spread,
)
from bifkit._parallel import on_all_cores

_STAGES = 5
_STEP_GROWTH = 1.5  # e-folds or radians in one step: the method's error is then about 1e-8
_BLOCK_GROWTH = 6.0  # e-folds in one factor of the product, which keeps its small multipliers
# Steps for the modes that only decay, which Radau's method damps rightly at any step, and for
# those that grow or turn, which it does not.
_DECAY_STEPS, _GROWTH_STEPS = 250, 2000
_SMALL = 4  # states: larger models, whose steps cost far more, get fewer for decay
_UNRESOLVED = 5.0  # e-folds of growth in one step, beyond which Radau's method falls behind
_SQUARINGS = 45
_GAUGED = np.array([0.0, 0.2, 0.8])  # shares: the start of the orbit, and two of each interval
_AT_ONCE = 4  # orbits in one call
_FLOW_LOST = 1e-3  # in the logarithm of the trivial multiplier


@cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    series = np.zeros(_STAGES + 1)
    series[-2:] = -1, 1
    points = (np.sort(legendre.legroots(series).real) + 1) / 2
    powers = np.vander(points, _STAGES + 1, increasing=True)
    return points, powers[:, 1:] / np.arange(1, _STAGES + 1) @ np.linalg.inv(powers[:, :-1])


def _transfer(scaled: Float[Array, "stage n n"]) -> Float[Array, "n n"]:
    """One Radau step, from h J at its stages."""
    n, weights = scaled.shape[1], constant(-_radau()[1])
    size = _STAGES * n
    matrix = lanes.systems(size, n)
    for stage in loop(_STAGES):
        for a in loop(n):
            row = matrix[stage * n + a]
            for b in loop(n):
                for other in range(_STAGES):
                    row[other * n + b] = scaled[other, a, b] * weights[stage, other]
                row[size + b] = a == b
            row[stage * n + a] = row[stage * n + a] + 1
    return lanes.solve(matrix, n)


def _size(matrix: Array) -> Real:
    largest = Variables(size=spread(0.0, matrix.lanes))
    for i in loop(matrix.shape[0]):
        largest.size = xp.maximum(largest.size, abs(matrix[i]).sum())
    return largest.size


def _exponential(scaled: Float[Array, "n n"], part: float) -> tuple[Float[Array, "n n"], Real]:
    """Roughly exp(part hJ), by squaring: a matrix of about unit size, and the log of its factor."""
    square, matrix = product(scaled, scaled), empty(*scaled.shape, lanes=LANES)
    halvings = xp.ceil(xp.log2(xp.clip(4 * part * xp.sqrt(_size(square)), 1.0, 2.0**_SQUARINGS)))
    share, now = part * xp.exp2(-halvings), Variables(left=halvings, factor=spread(0.0, LANES))
    set_identity(matrix)
    matrix.flat[:] = matrix.flat + share * scaled.flat + share**2 / 2 * square.flat
    with while_(lambda: in_any_lane(now.left > 0)):
        square, going = product(matrix, matrix), now.left > 0
        size = _size(square) + 1e-300
        matrix.flat[:] = xp.where(going, square.flat * (1 / size), matrix.flat)
        now.factor = xp.where(going, 2 * now.factor + xp.log(size), now.factor)
        now.left -= 1
    return matrix, now.factor


def _rates(scaled: Float[Array, "n n"]) -> tuple[Real, Real]:
    """About the largest |hλ|: of all eigenvalues, and of those that hardly decay within h.

    The latter is that of hJ exp(hJ/4) over that of exp(hJ/4), which hides what decays."""
    flow = _exponential(scaled, 0.25)[0]
    fastest, lasting, unit = (_size(product(x, x)) for x in (scaled, product(scaled, flow), flow))
    return xp.sqrt(fastest), xp.sqrt(xp.minimum(lasting / (unit + 1e-300), fastest))


def _step(scaled: Float[Array, "stage n n"], growth: Real) -> tuple[Float[Array, "n n"], Real]:
    """One step's transfer matrix, and the e-folds of growth that it has no room for.

    Radau's method would damp a mode that grows very fast, and so call a canard stable."""
    transfer, lost = _transfer(scaled), Variables(growth=spread(0.0, LANES))
    with when(in_any_lane(growth > _UNRESOLVED)):
        matrix, factor = _exponential(scaled[_STAGES // 2], 1.0)
        kept, fast = (
            xp.minimum(factor, _BLOCK_GROWTH),
            (growth > _UNRESOLVED) & (factor > _UNRESOLVED),
        )
        gain, lost.growth = xp.exp(kept), xp.where(fast, factor - kept, 0.0)
        for i in loop(matrix.shape[0]):
            transfer[i] = xp.where(fast, matrix[i] * gain, transfer[i])
    return transfer, lost.growth


def _basis_along(flow: Vector, basis: Float[Array, "n n"]) -> None:
    """A symmetric orthogonal matrix whose first column is along the flow (Householder)."""
    normal = stored(flow)
    normal[:] = normal / (abs(normal).max() + 1e-300)
    length = xp.sqrt((normal**2).sum()) + 1e-100
    normal[0] = normal[0] + xp.where(normal[0] < 0, -length, length)
    factor = 2 / (normal**2).sum()
    for i in loop(normal.size):
        basis[i] = (xp.arange(normal.size) == i) - factor * normal[i] * normal


class _Spans(NamedTuple):
    """Parts of an orbit, one in each lane: the nodes of their intervals, the shares of those at
    which they begin and that they take, and the intervals' first times and durations."""

    nodes: Float[Array, "node n"]
    first: Real
    share: Real
    begin: Real
    duration: Real


class _Orbit(NamedTuple):
    """`linear` is the address of the model's `linearisation` in lanes, and `times` are those of
    the mesh points."""

    linear: Whole
    nodes: Float[Array, "interval node n"]
    times: Float[Array, " point"]
    durations: Float[Array, " interval"]
    p: Float[Array, " parameter"]
    scale: Float[Array, " n"]

    def spans(self, steps: Float[Array, "step 3"], first: Whole) -> _Spans:
        """The `steps` from the first on, as rows of (interval, which part of it, of how many).
        Spare lanes repeat the last."""
        nodes, own = empty(*self.nodes.shape[1:], lanes=LANES), empty(4, lanes=LANES)
        for lane in loop(LANES):
            interval, nth, parts = steps[xp.minimum(first + lane, steps.shape[0] - 1)]
            j = converted(interval, WHOLE)
            nodes.flat.lane(lane)[:] = self.nodes[j].flat
            own.lane(lane)[:] = [nth / parts, 1 / parts, self.times[j], self.durations[j]]
        return _Spans(nodes, *own)

    def linearised(self, spans: _Spans, point: Real, scaled: Array) -> Array:
        """The rate at a point in [0, 1] of the spans. `scaled` gets h J there, in scaled states."""
        n, share = self.scale.size, spans.first + point * spans.share
        rate, unused, h = (
            empty(n, lanes=LANES),
            empty(n, 2, lanes=LANES),
            spans.share * spans.duration,
        )
        y = stored(mesh.within(spans.nodes, share))
        call(self.linear, y, spans.begin + share * spans.duration, self.p, rate, scaled, unused)
        for i in loop(n):
            row, unit = scaled[i], h * (1 / self.scale[i])
            row[:] = xp.where(xp.isfinite(row), row * self.scale * unit, 0.0)
        return rate

    def flow(self, j: Whole, share: Real, rate: Array, stiff: Truth) -> Vector:
        """In a stiff interval the rate magnifies the orbit's error, and its slope does not."""
        return xp.where(stiff, mesh.within(self.nodes[j], share, slope=True), rate) / self.scale


def _gauge(
    orbit: _Orbit, steps: Float[Array, "room 3"], rates: Float[Array, "interval 2"], first: Array
) -> Whole:
    """Fill in each interval's `_rates`, the `steps` that they call for, and the `first` rate of the
    orbit. Returns the number of steps."""
    n, count, now = orbit.scale.size, rates.shape[0], Variables(steps=0)
    scaled, most = empty(n, n, lanes=LANES), empty(2, lanes=LANES)
    for j in loop(count):
        steps[j] = [j, 0.0, 1.0]
    for group in loop((count + LANES - 1) // LANES):
        spans, most[:] = orbit.spans(steps[:count], group * LANES), 0.0
        for k in loop(xp.where(group > 0, 1, 0), 3):
            rate = orbit.linearised(spans, constant(_GAUGED)[k], scaled)
            with when(k == 0):
                first[:] = rate.lane(0)
            with when(k > 0):
                most[:] = xp.maximum(most, stored(list(_rates(scaled))))
        for lane in loop(xp.minimum(LANES, count - group * LANES)):
            rates[group * LANES + lane] = xp.where(most.lane(lane) < np.inf, most.lane(lane), 0.0)
    allowed = _DECAY_STEPS / max(1, n / _SMALL) ** 2, _GROWTH_STEPS
    limits = [xp.maximum(_STEP_GROWTH, rates[:, k].sum() / allowed[k]) for k in range(2)]
    for j in loop(count):
        parts = xp.maximum(xp.ceil(xp.maximum(*(rates[j, k] / limits[k] for k in range(2)))), 1.0)
        for nth in loop(xp.minimum(parts, steps.shape[0] - now.steps)):
            steps[now.steps], now.steps = [j, nth, parts], now.steps + 1
    return now.steps


def _factors(
    orbit: _Orbit, steps: Array, rates: Array, blocks: Float[Array, "block k k"]
) -> tuple[Whole, Real, Real]:
    """Fill in the factors of the monodromy matrix, without the flow's direction if k < n.

    Returns their number, the log of the flow's multiplier, and the growth that is not in them."""
    n, points, start = orbit.scale.size, constant(_radau()[0]), empty(orbit.scale.size)
    total, skipped = _gauge(orbit, steps, rates, start), n - blocks.shape[1]
    now = Variables(count=0, trivial=0.0, excess=0.0, growth=0.0)
    scaled, block, first, last, basis = (
        empty(_STAGES, n, n, lanes=LANES),
        *(empty(n, n) for _ in range(4)),
    )
    set_identity(block)
    if skipped:
        _basis_along(orbit.flow(0, 0.0, start, rates[0, 0] > _BLOCK_GROWTH), first)
        last[:] = first
    for group in loop((total + LANES - 1) // LANES):
        spans, growth = orbit.spans(steps[:total], group * LANES), empty(1, lanes=LANES)
        for lane in loop(LANES):
            j = converted(steps[xp.minimum(group * LANES + lane, total - 1), 0], WHOLE)
            growth.lane(lane)[0] = rates[j, 1]
        for stage in loop(_STAGES):
            rate = orbit.linearised(spans, points[stage], scaled[stage])
        transfer, more = _step(scaled, growth[0] * spans.share)
        for lane in loop(xp.minimum(LANES, total - group * LANES)):
            interval, nth, parts = steps[group * LANES + lane]
            j = converted(interval, WHOLE)
            block[:], stiff = product(transfer.lane(lane), block), rates[j, 0] > _BLOCK_GROWTH
            now.excess, rise = now.excess + in_lane(more, lane), rates[j, 0] / parts
            now.growth += rise
            with when((nth + 1 >= parts) | (now.growth + rise > _BLOCK_GROWTH)):
                if skipped:
                    _basis_along(orbit.flow(j, (nth + 1) / parts, rate.lane(lane), stiff), basis)
                    with when(group * LANES + lane == total - 1):
                        basis[:] = first
                    block[:], last[:] = product(basis, product(block, last)), basis
                    now.trivial += xp.log(abs(block[0, 0]) + 1e-300)
                blocks[now.count] = block[skipped:, skipped:]
                now.count, now.growth = now.count + 1, 0.0
                set_identity(block)
    return now.count, now.trivial, now.excess


@native("node", "n", "k", "side")
def _monodromies(
    linear: Whole,
    nodes: Float[Array, "row interval node n"],
    durations: Float[Array, "row interval"],
    p: Float[Array, "row parameter"],
    scale: Float[Array, "row n"],
    trivial: Float[Array, " row"],
    logs: Float[Array, "row k"],
    shapes: Float[Array, "row side k k"],
) -> None:
    """The log of the trivial multiplier, and the `periodic_schur` form of the others."""
    intervals, k = durations.shape[1], logs.shape[1]
    room = intervals + _DECAY_STEPS + _GROWTH_STEPS + 1
    with (
        workspace(1, intervals + 1) as (times,),
        workspace(1, intervals, 2) as (rates,),
        workspace(1, room, 3) as (steps,),
        workspace(1, room, k, k) as (blocks,),
        fusing(),
    ):
        for row in loop(trivial.size):
            used = (durations[row] > 0).count()
            mesh.accumulate(durations[row], times)
            orbit = _Orbit(linear, nodes[row], times, durations[row], p[row], scale[row])
            count, flow, excess = _factors(orbit, steps, rates[:used], blocks)
            periodic_schur(blocks[:count], logs[row], shapes[row])
            # Beside such growth, the flow's own multiplier says nothing.
            trivial[row], logs[row, 0] = xp.where(excess > 0, 0.0, flow), logs[row, 0] + excess


def log_multipliers(
    space: StateSpace,
    nodes: Float[np.ndarray, "row interval node n"],
    widths: Float[np.ndarray, "row interval"],
    period: Float[np.ndarray, " row"],
    p: Float[np.ndarray, "row parameter"],
    scale: Float[np.ndarray, "row n"],
) -> tuple[np.ndarray, np.ndarray]:
    """The nontrivial ones [rows, n - 1] (all n if forced), and the log of the trivial one.

    The latter should be 0. It is not where an orbit is so near a saddle that the direction of the
    flow is lost; the missing growth then belongs to the multiplier of the saddle's leading rates.
    """
    (count, _, order, n), durations = nodes.shape, widths * period[:, None]
    k, address = n - (not space.field.forced), linearisation(space, LANES, False).address
    trivial, logs, shapes = np.empty(count), np.empty((count, k)), np.empty((count, 2, k, k))

    def run(first: int, end: int) -> None:
        check_budget()
        arrays = nodes, durations, p, scale, trivial, logs, shapes
        _monodromies(address, *(each[first:end] for each in arrays))

    on_all_cores(run, count, 2, _AT_ONCE)
    values = log_eigenvalues(logs, shapes)
    if (lost := np.flatnonzero(np.abs(trivial) > _FLOW_LOST)).size:
        slowest = nodes[lost, widths[lost].argmax(axis=1), order // 2]
        jacobians = np.nan_to_num(linearise(space, slowest[:, None], p[lost]).blocks[:, 0])
        leading = np.clip((np.linalg.eigvals(jacobians).real > 0).sum(axis=1) - 1, 0, n - 2)
        values[lost, leading] += trivial[lost] * np.isin(values[lost, leading].imag, (0, np.pi))
        values = in_order(values)
    return values, trivial
