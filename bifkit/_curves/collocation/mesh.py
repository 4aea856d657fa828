"""Piecewise polynomials on [0, 1]: their bases, values, extremes and meshes."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, constant, stored, workspace
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Whole, lanes_of

DEGREE = 6
FEWEST_INTERVALS, MOST_INTERVALS = 8, 512


class Basis(NamedTuple):
    """Polynomials on one interval, by their values at the Lobatto `nodes`.

    `values` and `slopes` give them at the `points`: the Gauss points, then both ends.
    """

    nodes: np.ndarray
    quadrature: np.ndarray
    to_monomials: np.ndarray
    node_slopes: np.ndarray
    points: np.ndarray
    gauss_weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @property
    def end_excess(self) -> np.ndarray:
        """From values at the `points`, those at the ends less what the Gauss points predict."""
        powers = np.vander(2 * self.points - 1, len(self.points) - 2)
        return np.hstack([-powers[-2:] @ np.linalg.inv(powers[:-2]), np.eye(2)])

    def integrals(self, shares: np.ndarray) -> Float[np.ndarray, "share gauss"]:
        """How far a polynomial has risen at these places, from its slopes at the Gauss points."""
        return self.at(shares)[:, 1:] @ np.linalg.inv(self.slopes[:-2, 1:])

    def at(self, share: Any, slope: bool = False) -> np.ndarray:
        """The Lagrange polynomials [..., nodes], or their slopes, at these places."""
        powers = np.arange(len(self.nodes))
        centred = (2 * np.asarray(share) - 1)[..., None]
        terms = np.ones((*centred.shape[:-1], len(powers)))
        terms[..., 1 + slope :] = centred
        terms = terms.cumprod(axis=-1) * (2 * powers if slope else 1)
        return terms @ self.to_monomials


@cache
def basis(degree: int) -> Basis:
    highest = legendre.Legendre.basis(degree)
    centred = np.concatenate([[-1.0], np.sort(highest.deriv().roots().real), [1.0]])
    gauss, gauss_weights = legendre.leggauss(degree)
    nodes, points = (centred + 1) / 2, np.append((gauss + 1) / 2, [0.0, 1.0])
    quadrature = 1 / (degree * (degree + 1) * highest(centred) ** 2)
    to_monomials = np.linalg.inv(np.vander(centred, increasing=True))
    bare = Basis(nodes, quadrature, to_monomials, nodes, points, gauss_weights / 2, nodes, nodes)
    return bare._replace(
        node_slopes=bare.at(nodes, True), values=bare.at(points), slopes=bare.at(points, True)
    )


def lagrange_at(order: int, share: Real, slope: bool = False) -> Float[Array, " node"]:
    """`Basis.at` in a kernel."""
    centred = 2 * share - 1
    powers = [2 * k * centred ** max(k - 1, 0) if slope else centred**k for k in range(order)]
    columns = basis(order - 1).to_monomials.T
    return stored([sum(a * b for a, b in zip(series, powers, strict=True)) for series in columns])


def within(nodes: Float[Array, "node d"], share: Real, slope: bool = False) -> Vector:
    """In a kernel: one interval's polynomials at a share of it, or their slopes by that share."""
    lagrange = lagrange_at(nodes.shape[0], share, slope)
    return Vector(nodes.shape[1], lambda a: (lagrange * nodes[:, a]).sum(), lanes_of(nodes, share))


def accumulate(widths: Vector, ends: Array) -> None:
    ends[0] = 0.0
    for j in loop(widths.size):
        ends[j + 1] = ends[j] + widths[j]


def edges(widths: np.ndarray) -> np.ndarray:
    ends = np.zeros((*widths.shape[:-1], widths.shape[-1] + 1))
    widths.cumsum(axis=-1, out=ends[..., 1:])
    return ends


def node_places(widths: np.ndarray, degree: int) -> np.ndarray:
    return edges(widths)[..., :-1, None] + widths[..., None] * basis(degree).nodes


def find(widths: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interval of each place, and the share of it that lies before the place."""
    ends = edges(widths)
    index = ends[1:-1].searchsorted(places, "right")
    return index, (places - ends[index]) / widths[index]


@rowwise("node")
def _evaluate(
    nodes: Float[Array, "interval node d"],
    widths: Float[Array, " interval"],
    places: Float[Array, " place"],
    *,
    slope: bool,
    out: Float[Array, "place d"],
) -> None:
    with workspace(1, widths.size + 1) as (ends,):
        accumulate(widths, ends)
        for k in loop(places.size):
            j = xp.searchsorted(ends[1 : widths.size], places[k])
            values = within(nodes[j], (places[k] - ends[j]) / widths[j], slope)
            out[k] = values / widths[j] if slope else values


def evaluate(
    nodes: np.ndarray, widths: np.ndarray, places: np.ndarray, slope: bool = False
) -> np.ndarray:
    """Polynomials [..., intervals, nodes, d] on one mesh, at the places: [..., *places, d]."""
    parts = np.ascontiguousarray(nodes).view(float)
    values = _evaluate(parts, widths, places.ravel(), slope=slope).view(nodes.dtype)
    return values.reshape(*nodes.shape[:-3], *places.shape, nodes.shape[-1])


@rowwise()
def needs(
    errors: Float[Array, " interval"],
    order: Whole,
    periodic: Whole,
    *,
    out: Float[Array, " interval"],
) -> None:
    """Into how many intervals each should be cut, for an error of this `order` to become 1.

    Features move along the mesh, so an interval also provides for its neighbours.
    """
    last = errors.size - 1
    with workspace(1, errors.size) as (parts,):
        parts[:] = xp.exp(xp.log(xp.where(errors != errors, 1e30, errors)) / order)
        parts[:] = xp.clip(parts, 0.4, 8.0)
        for j in loop(errors.size):
            before = parts[xp.where(j > 0, j - 1, last * periodic)]
            after = parts[xp.where(j < last, j + 1, last - last * periodic)]
            out[j] = xp.maximum(parts[j], 0.75 * xp.maximum(before, after))


def _interpolated(x: Real, known: Array, values: Array) -> Real:
    j = xp.searchsorted(known[1 : known.size - 1], x)
    return values[j] + (values[j + 1] - values[j]) * (x - known[j]) / (known[j + 1] - known[j])


@native(scans=True)
def _equidistribute(
    widths: Float[Array, " old"], parts: Float[Array, " old"], new: Float[Array, " new"]
) -> None:
    with workspace(2, widths.size + 1) as (ends, total):
        accumulate(widths, ends)
        accumulate(parts, total)
        now = Variables(begin=0.0)
        for j in loop(new.size):
            end = _interpolated((j + 1) / new.size * total[widths.size], total, ends)
            new[j], now.begin = end - now.begin, end


def equidistributed(widths: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    _equidistribute(widths, parts, new := np.empty(count))
    return new


@native("node", scans=True)
def _transfer(
    nodes: Float[Array, "2 old node d"],
    widths: Float[Array, " old"],
    stretch: Float[Array, " old"],
    new_nodes: Float[Array, "2 new node d"],
    new_widths: Float[Array, " new"],
    new_stretch: Float[Array, " new"],
) -> None:
    old, degree, now = widths.size, nodes.shape[2] - 1, Variables(begin=0.0, shift=0.0)
    with workspace(2, old + 1) as (ends, shifts):
        accumulate(widths, ends)
        accumulate(stretch * widths, shifts)
        new_nodes[:, 0, 0] = nodes[:, 0, 0]
        for i in loop(new_widths.size):
            with when(i > 0):
                new_nodes[:, i, 0] = new_nodes[:, i - 1, degree]
            for k in loop(1, degree + 1):
                place = now.begin + new_widths[i] * constant(basis(degree).nodes)[k]
                j = xp.searchsorted(ends[1:old], place)
                lagrange = lagrange_at(degree + 1, (place - ends[j]) / widths[j])
                for side in loop(2):
                    for a in loop(nodes.shape[3]):
                        new_nodes[side, i, k, a] = (lagrange * nodes[side, j, :, a]).sum()
            now.begin += new_widths[i]
            shift = _interpolated(now.begin, ends, shifts)
            new_stretch[i], now.shift = (shift - now.shift) / new_widths[i], shift
        new_nodes[:, new_widths.size - 1, degree] = nodes[:, old - 1, degree]


@dataclass(frozen=True)
class Shape:
    """One orbit with its tangent: `scalars` [2, S] and `nodes` [2, intervals, nodes, d].

    The scalars begin with the free parameters and the logarithm of the period.
    """

    scalars: np.ndarray
    nodes: np.ndarray
    widths: np.ndarray
    p: np.ndarray
    multiple: int = 1  # of the forcing period
    stretch: Any = 0.0  # the tangent's rate of each log width, where the mesh moves with it

    @property
    def degree(self) -> int:
        return self.nodes.shape[2] - 1

    @property
    def places(self) -> np.ndarray:
        return node_places(self.widths, self.degree)

    def on(self, widths: np.ndarray) -> "Shape":
        nodes, stretch = np.empty((2, len(widths), *self.nodes.shape[2:])), np.empty(len(widths))
        own = self.stretch + np.zeros(len(self.widths))
        _transfer(self.nodes, self.widths, own, nodes, widths, stretch)
        moved = stretch if own.any() else 0.0
        return Shape(self.scalars, nodes, widths, self.p, self.multiple, moved)

    def on_fixed_mesh(self) -> "Shape":
        """The same direction, for a mesh that does not move and a phase that does not slip."""
        local, widths = basis(self.degree), self.widths[:, None, None]
        velocity = local.node_slopes @ self.nodes[0] / widths
        change = (
            self.nodes[1]
            - velocity * node_places(self.stretch * self.widths, self.degree)[..., None]
        )
        weights = local.quadrature[:, None] * widths * velocity
        weights /= np.square(np.ptp(self.nodes[0], axis=(0, 1))) + 1e-200
        slip = np.sum(weights * change) / np.sum(weights * velocity)
        return self.heading(self.scalars[1], change - slip * velocity)

    def heading(self, scalars: Any = 0.0, nodes: Any = 0.0) -> "Shape":
        """The same orbit with another direction."""
        shape = replace(self, scalars=self.scalars.copy(), nodes=self.nodes.copy(), stretch=0.0)
        shape.scalars[1], shape.nodes[1] = scalars, nodes
        return shape


def shape_of(
    scalars: Any, nodes: np.ndarray, widths: np.ndarray, p: np.ndarray, multiple: int = 1
) -> Shape:
    """An orbit with no direction yet."""
    both = np.array([scalars, np.zeros(len(scalars))])
    return Shape(both, np.array([nodes, 0 * nodes]), widths, p, multiple)
