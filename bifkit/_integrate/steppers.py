"""One step of an explicit or a stiff method, with its error and its interpolant.

A state has the shape [n]. In `lanes_step` it is [n, lanes], and `t` and `h` are [lanes].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._engine.linear import product, put, solve, take, with_jacobian
from bifkit._native import linear
from bifkit._native import xp as native
from bifkit._native.arrays import empty, stored
from bifkit._native.control import Variables, each, loop

Rate = Callable[[Any, Any], Any]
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

# Rodas5P: Steinebach (2023), BIT Numerical Mathematics 63, 27.
_GAMMA = 0.21193756319429014
# fmt: off
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946]
_STIFF_A = _square([
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH,
    [*_SIXTH, 1.0],
    [*_SIXTH, 1.0, 1.0],
])
_STIFF_C = _square([
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
])
_STIFF_NODES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
                         0.4288403609558664, 1, 1, 1])
_STIFF_D = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
                     2.325825639765069, 0, 0, 0])
_STIFF_DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on


def _combine(weights: np.ndarray, stages: list[Array]) -> Array:
    terms = [
        float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight
    ]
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


def lanes_step(
    rate: Rate,
    t: Any,
    v: Any,
    h: Any,
    first: Any,
    kept: Any = lax.optimization_barrier,
    xp: Any = jnp,
) -> Step:
    """`explicit_step` with the stages written out, for many lanes at once or for a native kernel.

    `kept` has a value computed once, however often it is used."""
    stages = [first]
    for row, node in zip(_A[1:], _NODES[1:], strict=True):
        point = kept(v + h * _combine(row, stages))
        stages.append(kept(rate(t + node * h, point)))
    return _explicit_result(v, h, stages, xp)


def _explicit_result(v: Any, h: Any, stages: list[Any], xp: Any = jnp) -> Step:
    change = h * _combine(_A[-1], stages)
    first, last, quartic = h * stages[0], h * stages[-1], h * _combine(_QUARTIC, stages)
    piece = [
        v,
        first,
        3 * change - 2 * first - last + quartic,
        first + last - 2 * change - 2 * quartic,
        quartic,
    ]
    # The last two stages share their time, so their difference probes the Jacobian. Unweighted, a
    # state that has outgrown its scale would drown the probe in its rounding.
    weights = 1 / (1 + abs(v))
    apart = (weights * abs(_combine(_A[-1] - _A[-2], stages))).sum(0)
    stiffness = (weights * abs(stages[-1] - stages[-2])).sum(0) / (apart + 1e-300)
    error = h * _combine(_ERROR, stages)
    return Step(v + change, error, xp.stack(piece), stages[0], stages[-1], stiffness)


def stiff_step(rate: Rate, t: Array, v: Array, h: Array) -> Step:
    """The L-stable Rosenbrock method Rodas5P, of order 5(4). With J = ∂g/∂v, the stages solve

    (I/γ - hJ) k_i = h g(t + c_i h, v + Σ a_ij k_j) + Σ C_ij k_j + h² d_i ∂g/∂t.
    """
    size = len(v)
    first, slopes = with_jacobian(lambda z: rate(z[size], z[:size]), jnp.append(v, t))
    slopes = h * jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    inverse = solve(jnp.eye(size) / _GAMMA - slopes[:, :size], jnp.eye(size))

    def stage(index: Array, stages: Array) -> Array:
        a, c, node, d = (
            take(jnp.asarray(table), index)
            for table in (_STIFF_A, _STIFF_C, _STIFF_NODES, _STIFF_D)
        )
        slope = rate(t + node * h, v + _weighted(a, stages)) + d * slopes[:, size]
        return put(stages, product(inverse, h * slope + _weighted(c, stages)), index)

    stages = list(lax.fori_loop(0, len(_STIFF_A), stage, jnp.zeros((len(_STIFF_A), size))))
    # Σ |J_ij J_ji| bounds Σ λ², and does not depend on how the states are scaled.
    stiffness = jnp.sqrt(jnp.abs(slopes[:, :size] * slopes[:, :size].T).sum())
    return _stiff_result(v, stages, first, stiffness, jnp)


def _stiff_result(v: Any, stages: list[Any], first: Any, stiffness: Any, xp: Any) -> Step:
    change = _combine(_STIFF_A[-1], stages) + stages[-1]
    second, third, fourth = (_combine(row, stages) for row in _STIFF_DENSE)
    piece = xp.stack([v, change + second, third - second, fourth - third, -fourth])
    return Step(v + change, stages[-1], piece, first, first, stiffness)


def native_stiff_step(rate: Rate, t: Any, v: Any, h: Any, first: Any, slopes: Any) -> Step:
    """`stiff_step` in a native kernel, from the rate at (t, v) and its slopes by v and by t."""
    size, total = v.size, Variables(products=0.0)
    matrix, stages = linear.tableau(size, 2 * size), list[Any]()
    slopes.flat[:] = h * native.where(native.isfinite(slopes.flat), slopes.flat, 0.0)
    for i in loop(size):
        matrix[i, :size] = (native.arange(size) == i) / _GAMMA - slopes[i, :size]
        matrix[i, size + i] = 1.0
        total.products += abs(slopes[i, :size] * slopes[:, i]).sum()
    linear.eliminate(matrix, size)
    for a, c, node, d in zip(_STIFF_A, _STIFF_C, _STIFF_NODES, _STIFF_D, strict=True):
        slope = rate(t + node * h, stored(v + _combine(a, stages))) if stages else first
        right = h * (slope + d * slopes[:, size])
        right, stage = stored(right + _combine(c, stages) if stages else right), empty(size)
        for i in each(size):
            stage[i] = (matrix[i, size : 2 * size] * right).sum()
        stages.append(stage)
    return _stiff_result(v, stages, first, native.sqrt(total.products), native)


def step_factor(error: Any, xp: Any = jnp) -> Any:
    """By how much to change a step whose error was `error` times the tolerance.

    The power 3/16 is near the ideal 1/5, and square roots are far cheaper than a power.
    """
    root = xp.sqrt(xp.sqrt(xp.sqrt(error + 1e-30)))
    return xp.where(error < np.inf, xp.clip(0.85 / (root * xp.sqrt(root)), 0.2, 6.0), 0.2)
