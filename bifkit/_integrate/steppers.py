"""One step of an explicit or a stiff method, with its error and its interpolant.

A state has the shape [n] or [n, lanes]; `t` and `h` then have the shape [] or [lanes].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._engine.linear import put, take

Rate = Callable[[Array, Array], Array]
DEGREE = 4


class Step(NamedTuple):
    end: Array
    error: Array
    piece: Array  # [DEGREE + 1, n]: the state at t + θh is Σ piece[k] θ^k
    first_rate: Array
    last_rate: Array
    stiffness: Array  # about |h λ|, for the fastest eigenvalue λ


def _square(rows: list[list[float]]) -> np.ndarray:
    return np.array([row + [0.0] * (len(rows) - len(row)) for row in rows])


# Dormand and Prince (1980), with the interpolant of Shampine (1986).
_A = _square(
    [
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_QUARTIC = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


def _combine(weights: np.ndarray, stages: list[Array]) -> Array:
    terms = [float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight]
    return sum(terms[1:], terms[0])


def _weighted(weights: Array, stages: Array) -> Array:
    terms = [weights[k] * stages[k] for k in range(len(stages) - 1)]
    return sum(terms[1:], terms[0])


def explicit_step(rate: Rate, t: Array, v: Array, h: Array, first: Array, known: Array) -> Step:
    """Dormand-Prince 5(4). `first` is the rate at (t, v) if `known` is true.

    The stages are a loop, so that `rate` is compiled once.
    """

    def stage(index: Array, stages: Array) -> Array:
        point = v + h * _weighted(take(jnp.asarray(_A), index), stages)
        return put(stages, rate(t + take(jnp.asarray(_NODES), index) * h, point), index)

    empty = jnp.zeros((len(_A) - 1, *v.shape))
    stages = jnp.concatenate([jnp.where(known, first, 0.0)[None], empty])
    stages = lax.fori_loop(known.astype(int), len(_A), stage, stages)
    return _explicit_result(v, h, list(stages))


def _explicit_result(v: Array, h: Array, stages: list[Array]) -> Step:
    change = h * _combine(_A[-1], stages)
    first, last, quartic = h * stages[0], h * stages[-1], h * _combine(_QUARTIC, stages)
    piece = [
        v,
        first,
        3 * change - 2 * first - last + quartic,
        first + last - 2 * change - 2 * quartic,
        quartic,
    ]
    # The last two stages share their time, so their difference probes the Jacobian.
    apart = jnp.abs(_combine(_A[-1] - _A[-2], stages)).sum(0)
    stiffness = jnp.abs(stages[-1] - stages[-2]).sum(0) / (apart + 1e-300)
    error = h * _combine(_ERROR, stages)
    return Step(v + change, error, jnp.stack(piece), stages[0], stages[-1], stiffness)


def step_factor(error: Array) -> Array:
    """By how much to change a step whose error was `error` times the tolerance.

    The power 3/16 is near the ideal 1/5, and square roots are far cheaper than a power.
    """
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error + 1e-30)))
    return jnp.where(error < np.inf, jnp.clip(0.85 / (root * jnp.sqrt(root)), 0.2, 6.0), 0.2)
