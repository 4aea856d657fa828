"""Why the period of a cycle diverges: a homoclinic orbit, a heteroclinic cycle, or a fold.

`diverges` asks three questions. Has the parameter converged (`drift`)? Is a saddle `approached`?
And `at_the_predicted_rate`? A canard passes the first, and fails the others.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.orbits.march import Ending
from bifkit._curves.orbits.orbit import Orbits
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.derivatives import roots_at
from bifkit._dynamics.roots import converge, distinct
from bifkit._dynamics.state_space import Setting, StateSpace
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._integrate.path import extremes
from bifkit._model.angles import reduced, wrapped
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, empty, stored
from bifkit._native.kernel import rowwise
from bifkit._remarks import End

# All evidence is taken while the period grows by 30%: long enough to span several steps, and short
# enough to stay asymptotic. A branch that needs more meshes than the first number for that has no
# connection in reach; one that gains under a fifth of it in the second number of steps crawls.
_WINDOW, _WINDOW_MESHES, _CRAWL_STEPS = np.log(1.3), 60, 30
# The parameter's drift over that window, as a share of its range: at which it has converged (a
# fiftieth of the mesh tolerance), at which the mesh's error may hide further convergence, and at
# which a branch that must end anyway is still plainly converging.
_CONVERGED, _NOISY, _PLAUSIBLE = 2e-9, 1e-6, 1e-3
# Distances to a saddle, over the orbit's extent: at which the flow is about linear, at which its
# square is the `_NOISY` drift, and at which the mesh's error hides any further approach.
_NEAR, _REACHED, _UNRESOLVED = 2e-2, 1e-3, 1e-6
_CLOSING = 0.7  # a window shrinks the distance by more, once T > 1.2 (1/|λs| + 1/λu)
_EXPLAINED = 0.5  # of the period's growth: saddles account for all of it, and for none in a canard
_AROUND = 10.0  # times the earlier distance: a neighbourhood that both orbits spend time in
_LINGERING = 60.0  # e-folds of the slowest rate in a period, past which nothing changes in float64
_SLOW, _MOST_SLOW = 0.1, 64  # of the top speed; and more minima than that are noise at one saddle
_UNCONVERGED = 8.0  # the last change is then the first term of a series, taken to have ratio 7/8


class Saddles(NamedTuple):
    """Equilibria in the base space, their roots, and how near the orbit comes to each."""

    v: np.ndarray
    roots: np.ndarray
    distance: np.ndarray


def leading_rates(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The real parts nearest to zero on the left and on the right."""
    rates = roots.real
    stable = np.where(rates < 0, rates, -np.inf).max(axis=1)
    return stable, np.where(rates > 0, rates, np.inf).min(axis=1)


def slow_points(curve: Orbits, shape: Shape) -> np.ndarray:
    """The states, in the base space, at which the orbit is slower than before and after."""
    v = curve.to_base(shape.nodes[0, :, :, : curve.space.size])
    slopes = mesh.basis(shape.degree).node_slopes @ v / shape.widths[:, None, None]
    speed = np.linalg.norm(slopes / curve.base.sizes(v), axis=2)[:, :-1].ravel()
    around = np.concatenate([speed[-1:], speed, speed[:1]])
    slow = np.flatnonzero((speed <= around[:-2]) & (speed <= around[2:]))
    slow = slow[speed[slow] <= max(_SLOW * speed.max(), speed.min())]
    return v[:, :-1].reshape(-1, curve.space.size)[slow[np.argsort(speed[slow])][:_MOST_SLOW]]


def distances(curve: Orbits, shape: Shape, v: np.ndarray) -> np.ndarray:
    """From each node of the orbit to each of the states v: [states, intervals, nodes]."""
    points = shape.nodes[0, :, :, : curve.space.size].reshape(-1, curve.space.size)
    apart = _apart(v, curve.to_base(points), curve.base.setting.states)
    return apart.reshape(len(v), *shape.nodes.shape[1:3])


@rowwise("n")
def _apart(
    v: Float[Array, " n"], points: Float[Array, "point n"], base: Float[Array, "5 n"]
) -> Float[Any, " point"]:
    extremes(points, out=(ends := empty(2, v.size)))
    sizes, periods = Setting(base, None).sizes(v, xp), base[4]
    unit = stored(xp.minimum(xp.maximum(ends[1] - ends[0], 1e-9 * sizes), sizes))
    return Vector(points.shape[0], lambda k: abs(wrapped(points[k] - v, periods, xp) / unit).max())


def saddles_near(curve: Orbits, shape: Shape, within: float = _NEAR) -> Saddles:
    near = converge(curve.base, slow_points(curve, shape), shape.p, boxed=False, iterations=10)
    v = distinct(curve.base, near).v
    distance = distances(curve, shape, v).min(axis=(1, 2)) if len(v) else np.zeros(0)
    v, distance = v[distance < within], distance[distance < within]
    roots = roots_at(curve.base, v, shape.p) if len(v) else np.zeros((0, 1), complex)
    saddle = (roots.real > 0).any(axis=1) & (roots.real < 0).any(axis=1)
    return Saddles(v[saddle], roots[saddle], distance[saddle])


def describe_connection(
    space: StateSpace, v: np.ndarray, roots: np.ndarray, p: np.ndarray
) -> Special:
    stable, unstable = leading_rates(roots)
    ratio = float(np.prod(-stable / unstable))
    found = {
        "saddle_ratio": ratio,
        "saddle_quantity": float(stable[0] + unstable[0]) if len(v) == 1 else np.nan,
    }
    leading = (roots.real == stable[:, None]) | (roots.real == unstable[:, None])
    kind = "saddle-focus" if (leading & (roots.imag != 0)).any() else "saddle"
    if kind == "saddle-focus":
        found["saddle_frequency"] = float(roots.imag[leading].max())
    detail = f"to a {kind}" if len(v) == 1 else f"through {len(v)} saddles"
    detail += ", attracting" if ratio > 1 else ", repelling"
    saddles = reduced(space.states(v, p), space.model._periods)
    return Special("HOM" if len(v) == 1 else "HET", detail, found, saddles=saddles)


def _earlier(curve: Orbits, pieces: list[Rows], back: int) -> Shape:
    for piece in reversed(pieces):
        if back <= len(piece):
            break
        back -= len(piece)
    return curve.shape(piece, len(piece) - back)


def approached(curve: Orbits, earlier: Shape, shape: Shape) -> tuple[Saddles, np.ndarray]:
    """Is a saddle approached? Those to which the orbit has come nearer, and how near it was."""
    saddles = saddles_near(curve, shape)
    if not len(saddles.v):
        return saddles, np.zeros(0)
    before = distances(curve, earlier, saddles.v).min(axis=(1, 2))
    closing = (saddles.distance < _CLOSING * before) | (saddles.distance < _UNRESOLVED)
    return Saddles(*(each[closing] for each in saddles)), before[closing]


def at_the_predicted_rate(saddles: Saddles, before: np.ndarray, longer: float) -> bool:
    """Does the approach explain why the period is so much `longer`?

    Coming an e-fold nearer to a saddle takes 1/|λs| + 1/λu more time, for its leading rates, or
    less along other directions. A canard's period grows while its distance hardly changes."""
    stable, unstable = leading_rates(saddles.roots)
    with np.errstate(divide="ignore", invalid="ignore"):
        nearer = np.where(saddles.distance < _UNRESOLVED, np.inf, np.log(before / saddles.distance))
    return bool(nearer @ (1 / unstable - 1 / stable) > _EXPLAINED * longer)


def time_near(curve: Orbits, shape: Shape, v: np.ndarray, reach: np.ndarray) -> float:
    """How long the orbit stays within `reach` of any of the states v."""
    near = (distances(curve, shape, v) < reach[:, None, None]).any(axis=0)
    share = shape.widths @ near @ mesh.basis(shape.degree).quadrature
    return float(share * np.exp(shape.scalars[0, curve.free]))


def _connection(curve: Orbits, earlier: Shape, shape: Shape) -> Saddles | None:
    """The saddles at which a cycle spends all the time by which its period has grown."""
    saddles, before = approached(curve, earlier, shape)
    longer = np.exp(shape.scalars[0, 1]) - np.exp(earlier.scalars[0, 1])
    if not len(saddles.v) or not at_the_predicted_rate(saddles, before, longer):
        return None
    reach = np.maximum(_AROUND * before, _REACHED)
    stays = [time_near(curve, each, saddles.v, reach) for each in (earlier, shape)]
    return saddles if stays[1] - stays[0] > _EXPLAINED * longer else None


def diverges(curve: Orbits, pieces: list[Rows], final: bool, wanted_period: float) -> Ending | None:
    """The end of a one-parameter branch whose parameter has converged as its period grew.

    If the branch is `final`, it cannot go on for better evidence."""
    if not final and np.exp(pieces[-1].x[-1, 1]) < wanted_period:
        return None
    heads = np.concatenate([piece.x[:, :2] for piece in pieces[-_WINDOW_MESHES:]])
    shorter = np.flatnonzero(heads[:, 1] <= heads[-1, 1] - _WINDOW)
    if not shorter.size:
        return None
    window, unit = heads[shorter[-1] :], curve.space.unit(heads[shorter[-1] :, :1])[:, 0]
    drift = np.ptp(unit)
    if drift > (_PLAUSIBLE if final else _NOISY):
        return None
    shape = _earlier(curve, pieces, 1)
    saddles = _connection(curve, _earlier(curve, pieces, len(window)), shape)
    if saddles is None:
        # A parameter that converges as 1/T has 3.3 times the drift to go: here, to the range's end.
        if min(unit[-1], 1 - unit[-1]) < 5 * drift and drift < _NOISY:
            return Ending(End.RANGE)
        return _on_fold(curve, pieces, shape, window)
    stable, unstable = leading_rates(saddles.roots)
    slowest = np.minimum(-stable, unstable).min()
    lingering = slowest * np.exp(window[-1, 1]) > _LINGERING * len(stable)
    # An orbit that passes saddles twice grows so ill-conditioned that the steps shrink.
    crawling = len(heads) > _CRAWL_STEPS and heads[-1, 1] - heads[-_CRAWL_STEPS, 1] < _WINDOW / 5
    if not (drift < _CONVERGED or lingering or crawling or final):
        return None
    # Near a connection the parameter is off by at least the square of the distance. Along a
    # canard it stands still, however far the saddle is.
    if saddles.distance.max() > max(_REACHED, final * np.sqrt(drift) / _NEAR):
        return None
    special = describe_connection(curve.base, saddles.v, saddles.roots, shape.p)
    last_change = np.ptp(window[window[:, 1] >= window[-1, 1] - 0.5 * _WINDOW, 0])
    error = (last_change or np.ptp(window[:, 0])) * (1 if drift < _CONVERGED else _UNCONVERGED)
    # Collocation is superconvergent: the parameter is far more exact than the orbit.
    special.error = error + 1e-4 * curve.tolerance * curve.space.widths[:1]
    return Ending(End[special.type], special)


def _on_fold(curve: Orbits, pieces: list[Rows], shape: Shape, window: np.ndarray) -> Ending | None:
    """A fold at the orbit's slowest point, which the parameter approaches as 1/T²."""
    squares = np.exp(2 * (window[[0, -1], 1] - window[-1, 1]))
    limit = (window[-1, 0] - squares[0] * window[0, 0]) / (1 - squares[0])
    equilibria, slowest = Equilibria(curve.base), slow_points(curve, shape)[:1]
    found = converge(curve.base, slowest, shape.p, loose=True, boxed=False)
    if not len(found.v):
        return None
    start = equilibria.starts(found.v, found.p)
    if not start.solved[0]:
        return None
    branch = equilibria.follow_all(start, allowance=5, step=1e-3)
    for row, fold in branch.points("LP"):
        at = branch.rows[row]
        near = distances(curve, shape, equilibria.state(at)).min() < _NEAR
        # The fold must be where 1/T² extrapolates to, within half of the way there.
        if near and abs(at.x[0, 0] - limit) < 0.5 * abs(window[0, 0] - limit):
            last = pieces[-1][[len(pieces[-1]) - 1]]
            last.x[0, 0], last.piece = at.x[0, 0], last.piece + 1
            pieces.append(last)
            state = equilibria.table(at)["states"]
            special = Special(
                "SNIC", "saddle-node on the cycle", dict(fold.coefficients), fold.error, state
            )
            return Ending(End.SNIC, special)
    return None
