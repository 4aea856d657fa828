"""Piecewise polynomials on [0, 1]: their bases, values, extremes and meshes."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre, polynomial

from bifkit._native.arrays import Array, empty
from bifkit._native.control import each
from bifkit._native.scalars import Real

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


def within(nodes: Float[Array, "node d"], share: Real, slope: bool = False) -> Float[Array, " d"]:
    """In a kernel: one interval's polynomials at a share of it, or their slopes by that share."""
    order, d = nodes.shape
    centred, lagrange, values = 2 * share - 1, empty(order), empty(d)
    powers = [2 * k * centred ** max(k - 1, 0) if slope else centred**k for k in range(order)]
    for k, series in enumerate(basis(order - 1).to_monomials.T):
        lagrange[k] = sum(a * b for a, b in zip(series, powers, strict=True))
    for a in each(d):
        values[a] = (lagrange * nodes[:, a]).sum()
    return values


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


def evaluate(
    nodes: np.ndarray, widths: np.ndarray, places: np.ndarray, slope: bool = False
) -> np.ndarray:
    """Polynomials [..., intervals, nodes, d] on one mesh, at the places: [..., *places, d]."""
    index, share = find(widths, places.ravel())
    lagrange = basis(nodes.shape[-2] - 1).at(share, slope) / (widths[index, None] if slope else 1)
    values = (lagrange[:, None] @ nodes.take(index, axis=-3))[..., 0, :]
    return values.reshape(*nodes.shape[:-3], *places.shape, nodes.shape[-1])


def mean(nodes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The time averages [rows, d] of polynomials [rows, intervals, nodes, d]."""
    weights = widths[:, :, None] * basis(nodes.shape[2] - 1).quadrature
    flat = nodes.reshape(len(nodes), -1, nodes.shape[3])
    return (weights.reshape(len(nodes), 1, -1) @ flat)[:, 0]


def harmonics(
    nodes: Float[np.ndarray, "row interval node d"],
    widths: Float[np.ndarray, "row interval"],
    count: int,
) -> Complex[np.ndarray, "row count d"]:
    """The Fourier coefficients of the first `count` frequencies."""
    shares, weights, lagrange = _fine_quadrature(nodes.shape[2] - 1)
    values = lagrange @ (nodes - nodes[:, :1, :1])
    turn = np.exp(-2j * np.pi * (edges(widths)[:, :-1, None] + widths[..., None] * shares))
    waves = np.repeat(turn[:, None], count, axis=1).cumprod(axis=1)
    waves *= (widths[..., None] * weights)[:, None]
    return waves.reshape(len(nodes), count, -1) @ values.reshape(len(nodes), -1, nodes.shape[3])


@cache
def _fine_quadrature(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(2 * degree)
    return (points + 1) / 2, weights / 2, basis(degree).at((points + 1) / 2)


def maxima(nodes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The maxima [rows, d], by Newton's method in the interval with the highest sample."""
    local = basis(nodes.shape[2] - 1)
    count, _, order, size = nodes.shape
    places = (np.arange(8) + 0.5) / 8
    by_state = np.ascontiguousarray(nodes.transpose(0, 3, 1, 2))
    samples = (by_state.reshape(-1, order) @ local.at(places).T).reshape(count, size, -1, 8)
    samples[np.broadcast_to((widths == 0)[:, None], samples.shape[:3])] = -np.inf
    interval, sample = np.divmod(samples.reshape(count, size, -1).argmax(axis=2), 8)
    chosen = by_state[np.arange(count)[:, None], np.arange(size), interval]
    series = np.moveaxis(chosen @ local.to_monomials.T, 2, 0)
    z, slope = 2 * places[sample] - 1, polynomial.polyder(series)
    curvature = polynomial.polyder(slope)
    for _ in range(4):
        bend = polynomial.polyval(z, curvature, tensor=False)
        step = polynomial.polyval(z, slope, tensor=False) / np.where(bend < 0, bend, -np.inf)
        z = np.clip(z - step, -1.15, 1.15)
    return np.maximum(polynomial.polyval(z, series, tensor=False), chosen.max(axis=2))


def needs(errors: np.ndarray, degree: int, periodic: bool) -> np.ndarray:
    """Into how many intervals each should be cut, for its error to become 1.

    Features move along the mesh, so an interval also provides for its neighbours.
    """
    parts = np.clip(np.nan_to_num(errors, nan=1e30) ** (1 / (degree + 1)), 0.4, 8.0)
    padded = np.concatenate(
        [parts[-1:] if periodic else parts[:1], parts, parts[:1] if periodic else parts[-1:]]
    )
    return np.maximum(parts, 0.75 * np.maximum(padded[:-2], padded[2:]))


def equidistributed(widths: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    total = edges(parts)
    return np.diff(np.interp(np.linspace(0, total[-1], count + 1), total, edges(widths)))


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
        nodes = evaluate(self.nodes, self.widths, node_places(widths, self.degree))
        nodes[:, 1:, 0] = nodes[:, :-1, -1]
        nodes[:, 0, 0], nodes[:, -1, -1] = self.nodes[:, 0, 0], self.nodes[:, -1, -1]
        shift = np.interp(edges(widths), edges(self.widths), edges(self.stretch * self.widths))
        stretch = np.diff(shift) / widths if shift.any() else 0.0
        return replace(self, nodes=nodes, widths=widths, stretch=stretch)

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
