"""Numbers that describe orbits: their extremes, moments and harmonics.

Each function is of one orbit, and takes arrays of many. Intervals of zero width are skipped.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from bifkit._curves.collocation.mesh import basis
from bifkit._integrate.path import horner
from bifkit._native import lanes, xp
from bifkit._native.arrays import Array, Vector, constant, empty, stored
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import rowwise
from bifkit._native.lanes import LANES
from bifkit._native.scalars import WHOLE, Real, Whole, converted, in_lane

Pair = tuple[Real, Real]  # a complex number
HARMONICS = 4
_SAMPLES = (np.arange(8) + 0.5) / 8  # of each interval, among which its maximum is first sought


@rowwise("node")
def ranges(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    *,
    out: Float[Array, "2 d"],
) -> None:
    """The minima and maxima, by Newton's method in the intervals with the extreme samples."""
    local, used = basis(nodes.shape[1] - 1), (widths > 0).count()
    lagrange, samples = lanes.table(local.at(_SAMPLES)), lanes.table(_SAMPLES)
    best = empty(2, 3, lanes=LANES)  # for each side and lane: the value, interval and sample
    for a in loop(nodes.shape[2]):
        best[:] = [[-np.inf, 0.0, 0.0]] * 2
        for j in loop(used):
            for group in range(samples.size):
                value = (lagrange[group] * nodes[j, :, a]).sum()
                for own, new in zip(best, (-value, value), strict=True):
                    pairs = zip((new, j * 1.0, samples[group]), own, strict=True)
                    own[:] = [xp.where(new > own[0], *pair) for pair in pairs]
        for side in loop(2):
            sign = 2.0 * side - 1
            lane = xp.argmax(Vector(LANES, partial(in_lane, best[side, 0])))
            _, interval, sample = best[side].lane(lane)
            chosen = stored(sign * nodes[converted(interval, WHOLE), :, a])
            series = [(row * chosen).sum() for row in constant(local.to_monomials)]
            slopes = [k * term for k, term in enumerate(series)][1:]
            now = Variables(z=2 * sample - 1)
            for _ in loop(4):
                slope, bend = horner(slopes, now.z)
                now.z = xp.clip(now.z - xp.where(bend < 0, slope / bend, 0.0), -1.15, 1.15)
            out[side, a] = sign * xp.maximum(horner(series, now.z)[0], chosen.max())


@rowwise("node")
def amplitude(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    scale: Float[Array, " d"],
) -> Float[Any, ""]:
    """How far the orbit goes from its first point."""
    points = nodes.part(0, (widths > 0).count() * nodes.shape[1], scale.size)
    return Vector(scale.size, lambda a: abs(points[:, a] - points[0, a]).max() / scale[a]).max()


@rowwise("node")
def moments(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    *,
    out: tuple[Float[Array, " d"], Float[Array, " d"]],
) -> None:
    """The means over time, and the standard deviations."""
    weights, used = constant(basis(nodes.shape[1] - 1).quadrature), (widths > 0).count()
    for a in loop(nodes.shape[2]):

        def mean(power: int, about: Real, a: Whole = a) -> Real:
            return Vector(
                used, lambda j: widths[j] * (weights * (nodes[j, :, a] - about) ** power).sum()
            ).sum()

        out[0][a] = centre = mean(1, 0.0)
        out[1][a] = xp.sqrt(mean(2, centre))


@rowwise("node")
def handedness(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    centre: Float[Array, " d"],
    mixtures: Float[Array, "2 d"],
    turns: Float[Array, ""],
) -> Float[Any, "6"]:
    """Moments that tell an orbit from its mirror images, whose means and extremes may be its own.

    For two generic mixtures a and b of the states: the size and skewness of a, how a and b go
    together, which of them leads, and the phase of a against `turns` periods of forcing. All
    shrink in proportion to the orbit."""
    order = nodes.shape[1]
    local, pair, sums, now = basis(order - 1), empty(2, order), empty(8), Variables(begin=0.0)
    sums[:] = 0.0
    for j in loop((widths > 0).count()):
        for k in loop(order):
            pair[:, k] = [(mixture * (nodes[j, k] - centre)).sum() for mixture in mixtures]
        for k in loop(order):
            (a, b), weight = pair[:, k], widths[j] * constant(local.quadrature)[k]
            speed = (constant(local.node_slopes)[k] * pair[1]).sum() / widths[j]
            terms = stored([a * a, b * b, speed * speed, a * a * a, a * b, a * speed, a, 0.0])
            with when(turns != 0):
                phase = 2 * np.pi * turns * (now.begin + widths[j] * constant(local.nodes)[k])
                terms[6:] = [a * xp.cos(phase), a * xp.sin(phase)]
            sums[:] = sums + weight * terms
        now.begin += widths[j]
    aa, bb, ss, aaa, ab, lead, *phases = sums
    both = aa + bb + 1e-30
    # Slopes are less accurate than values, so they count for less.
    found = [xp.sqrt(aa), aaa / both / 3, ab / xp.sqrt(both), 0.3 * lead / xp.sqrt(ss + 1e-20)]
    return [moment / 2 for moment in (*found, *phases)]


def _product(first: Pair, second: Pair) -> Pair:
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _on_circle(turns: Real) -> Pair:
    """exp(2πi turns) in lanes, to 1e-14: the series for an eighth of the angle, squared thrice."""
    angle = np.pi / 4 * (turns - xp.round(turns))
    series = [[(-1) ** k / math.factorial(2 * k + odd) for k in range(7)] for odd in (0, 1)]
    cosine, sine = (horner(terms, angle * angle)[0] for terms in series)
    point = cosine, angle * sine
    for _ in range(3):
        point = _product(point, point)
    return point


@rowwise("node", "d")
def harmonics(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    scale: Float[Array, " d"],
    *,
    out: Complex[Array, "2 4 d"],
) -> None:
    """The scaled Fourier coefficients of the first `HARMONICS` frequencies, and of the odd ones."""
    order, now = nodes.shape[1], Variables(begin=0.0)
    points, weights = legendre.leggauss(order + 1)
    shares, lagrange = (
        lanes.table((points + 1) / 2),
        lanes.table(basis(order - 1).at((points + 1) / 2)),
    )
    halves = lanes.table(np.append(weights / 2, 0.0))
    waves = empty(nodes.shape[2], HARMONICS, 2, lanes=LANES)
    waves.flat[:], out.flat[:] = 0.0, 0.0
    for j in loop((widths > 0).count()):
        for group in loop(shares.size):
            turn = _on_circle(-(now.begin + widths[j] * shares[group]))
            powers = [(widths[j] * halves[group], 0.0)]
            for _ in range(HARMONICS):
                powers.append(_product(powers[-1], turn))
            for a in loop(nodes.shape[2]):
                value = (lagrange[group] * (nodes[j, :, a] - nodes[0, 0, a])).sum()
                for wave, power in zip(waves[a], powers[1:], strict=True):
                    wave[:] = [old + value * part for old, part in zip(wave, power, strict=True)]
        now.begin += widths[j]
    for k in loop(HARMONICS):
        for a in loop(nodes.shape[2]):
            totals = [Vector(LANES, partial(in_lane, part)).sum() for part in waves[a, k]]
            out[0, k, a] = [total / scale[a] for total in totals]
    for k in range(0, HARMONICS, 2):
        out[1, k] = out[0, k]
