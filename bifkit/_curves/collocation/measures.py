"""Numbers that describe orbits: their extremes, moments and harmonics.

Each function is of one orbit, and takes arrays of many. Intervals of zero width are skipped.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from bifkit._curves.collocation.mesh import basis
from bifkit._integrate.path import horner
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, constant, empty, stored
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import WHOLE, Real, Whole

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
    lagrange, count, places = constant(local.at(_SAMPLES)), len(_SAMPLES), empty(2, 2, dtype=WHOLE)
    for a in loop(nodes.shape[2]):
        best, places[:] = Variables(low=np.inf, high=-np.inf), 0
        for j in loop(used):
            for k in loop(count):
                value = (lagrange[k] * nodes[j, :, a]).sum()
                with when(value < best.low):
                    best.low, places[0] = value, [j, k]
                with when(value > best.high):
                    best.high, places[1] = value, [j, k]
        for side in loop(2):
            sign = 2.0 * side - 1
            chosen = stored(sign * nodes[places[side, 0], :, a])
            series = [(row * chosen).sum() for row in constant(local.to_monomials)]
            slopes = [k * term for k, term in enumerate(series)][1:]
            now = Variables(z=2 * constant(_SAMPLES)[places[side, 1]] - 1)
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


@rowwise("node", "d")
def harmonics(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    scale: Float[Array, " d"],
    *,
    out: Complex[Array, "2 4 d"],
) -> None:
    """The scaled Fourier coefficients of the first `HARMONICS` frequencies, and of the odd ones."""
    order, now, waves = nodes.shape[1], Variables(begin=0.0), out[0]
    points, weights = legendre.leggauss(order + 1)
    shares, lagrange = constant((points + 1) / 2), constant(basis(order - 1).at((points + 1) / 2))
    out.flat[:] = 0.0
    for j in loop((widths > 0).count()):
        for g in loop(shares.size):
            angle = -2 * np.pi * (now.begin + widths[j] * shares[g])
            cosine, sine = xp.cos(angle), xp.sin(angle)
            powers = [(widths[j] * constant(weights / 2)[g], 0.0)]
            for _ in range(HARMONICS):
                real, imag = powers[-1]
                powers.append((real * cosine - imag * sine, real * sine + imag * cosine))
            for a in loop(nodes.shape[2]):
                value = (lagrange[g] * (nodes[j, :, a] - nodes[0, 0, a])).sum() / scale[a]
                for k, power in enumerate(powers[1:]):
                    waves[k, a] = [
                        old + value * part for old, part in zip(waves[k, a], power, strict=True)
                    ]
        now.begin += widths[j]
    for k in range(0, HARMONICS, 2):
        out[1, k] = waves[k]
