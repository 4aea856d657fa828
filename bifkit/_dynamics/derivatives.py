"""Derivatives of a vector field at many points, for the host."""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bifkit._dynamics.spectra import Linear
from bifkit._dynamics.state_space import StateSpace, working_rate
from bifkit._engine.linear import with_jacobian
from bifkit._integrate.coordinates import outward
from bifkit._model.field import Field
from bifkit._native.routine import Definition, Routine, routine

_ALWAYS_MASKED = 64  # states: in a larger model, unused logarithms would cost real time


class Linearised(NamedTuple):
    """`blocks[:, k]` is the derivative by the present state (k = 0) or by the k-th delayed one."""

    rate: np.ndarray
    blocks: np.ndarray
    by_parameter: np.ndarray
    switches: np.ndarray


def steady(space: StateSpace, v: np.ndarray) -> np.ndarray:
    """The history [rows, 1 + delays, n] of constant states."""
    return np.repeat(v[:, None], 1 + space.field.delay_count, axis=1)


def _is_masked(space: StateSpace) -> bool:
    """Whether a routine is traced with logarithms, so that one trace serves any mask of them."""
    return space.size <= _ALWAYS_MASKED or bool(space.log.any())


def _kept(make: Callable[..., Routine]) -> Callable[..., Routine]:
    @wraps(make)
    def find(space: StateSpace, *variant: Hashable) -> Routine:
        found = space.routines.get(key := (make, variant))
        return found or space.routines.setdefault(key, make(space, *variant))

    return find


@_kept
def linearisation(space: StateSpace, lanes: int = 1, by_parameter: bool = True) -> Routine:
    """(history, t, p) -> (rate, blocks, derivatives [n, 2] by the free parameters), in working
    coordinates. Without those derivatives, all `lanes` share p."""
    field, masked = space.field, _is_masked(space)
    n, lags, count = field.size, 1 + field.delay_count, len(field.parameters)

    def linearised(history: Any, t: Any, p: Any, log: Any, free: Any) -> Any:
        directions = free[:, :-1] * jnp.where(free[:, -1:] > 0, p, 1.0)

        def rate(y: Any) -> Any:
            states, moved = (
                y[:-2].reshape(lags, n),
                p + y[-2] * directions[0] + y[-1] * directions[1],
            )
            return working_rate(field, log if masked else None, states[0], states[1:], t, moved)

        value, jacobian = with_jacobian(rate, jnp.append(history, np.zeros(2)))
        return value, jacobian[:, :-2].reshape(n, lags, n).swapaxes(0, 1), jacobian[:, -2:]

    free = np.zeros((2, count + 1))
    if by_parameter:
        free[: len(space.free)] = space.setting.free[:, :-1]
    shapes = [(lags, n), (), (count,)], [(n,), (lags, n, n), (n, 2)]
    definition = Definition(linearised, *shapes, lanes, shared=int(not by_parameter))
    return routine(field, ("linearise", masked), definition, space.log * 1.0, free)


def _switches(field: Field) -> Routine:
    def switches(history: Any, t: Any, p: Any) -> Any:
        return field.switches(history[0], history[1:], t, p)

    inputs = [(1 + field.delay_count, field.size), (), (len(field.parameters),)]
    return routine(field, "switches", Definition(switches, inputs, [(field.switch_count,)]))


def _for_rows(values: Any, count: int) -> np.ndarray:
    """One row serves any number."""
    values = np.asarray(values)
    return values[0] if values.ndim == 2 and len(values) != count else values


def linearise(space: StateSpace, history: np.ndarray, p: np.ndarray, t: Any = 0.0) -> Linearised:
    """The rate and its derivatives in working coordinates. `history` is [rows, 1 + delays, n]."""
    count, p = len(history), _for_rows(p, len(history))
    rate, blocks, by_parameter = linearisation(space).over(count, history, t, p)
    switches = np.zeros((count, 0))
    if space.field.switch_count:
        (switches,) = _switches(space.field).over(count, outward(history, space.log), t, p)
    return Linearised(rate, blocks, by_parameter[:, :, : len(space.free)], switches)


def linear_at(space: StateSpace, v: Float[np.ndarray, "row n"], p: np.ndarray) -> Linear:
    return space.dynamics.linear(linearise(space, steady(space, v), p).blocks, p)


def roots_at(space: StateSpace, v: Float[np.ndarray, "row n"], p: np.ndarray) -> np.ndarray:
    """The eigenvalues or characteristic roots of equilibria, rightmost first."""
    return space.dynamics.exponents(linear_at(space, v, p))[0]


@_kept
def forms_routine(space: StateSpace) -> Routine:
    """(history, a, b, c, t, p) -> (B(a, b), C(a, b, c)), the second and third derivatives."""
    field, masked = space.field, _is_masked(space)
    shape = 1 + field.delay_count, field.size

    def derivatives(at: Any, a: Any, b: Any, c: Any, t: Any, p: Any, log: Any) -> Any:
        def rate(y: Any) -> Any:
            return working_rate(field, log if masked else None, y[0], y[1:], t, p)

        def second(y: Any) -> Any:
            return jax.jvp(lambda z: jax.jvp(rate, (z,), (a,))[1], (y,), (b,))[1]

        return jax.jvp(second, (at,), (c,))

    shapes = [shape] * 4 + [(), (len(field.parameters),)], [(field.size,)] * 2
    return routine(field, ("forms", masked), Definition(derivatives, *shapes), space.log * 1.0)


def real_forms(
    space: StateSpace, v: np.ndarray, p: np.ndarray, terms: Sequence[Sequence[Any]], t: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """B(a, b) and C(a, b, c) [terms, rows, n] at v.

    Each term is (a, b) or (a, b, c), of real histories [rows, 1 + delays, n]. So is v, unless it
    holds constant states.
    """
    compiled, count = forms_routine(space), len(v)
    at, p, shape = steady(space, v) if v.ndim == 2 else v, _for_rows(p, count), compiled.inputs[0]
    found = [compiled.over(count, at, *(*term, np.zeros(shape))[:3], t, p) for term in terms]
    return np.array([second for second, _ in found]), np.array([third for _, third in found])


def forms(
    space: StateSpace, v: np.ndarray, p: np.ndarray, *vectors: np.ndarray, t: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`real_forms` of one term, whose vectors may be complex. Without c, C is zero."""
    parts = [[(1, x.real), (1j, x.imag)] if np.iscomplexobj(x) else [(1, x)] for x in vectors]
    terms = list(product(*parts))
    found = real_forms(space, v, p, [[part for _, part in term] for term in terms], t)
    second: Any = 0.0
    third: Any = 0.0
    for term, square, cube in zip(terms, *found, strict=True):
        factor, last = term[0][0] * term[1][0], term[2][0] if len(term) > 2 else 1
        second, third = second + factor * (last == 1) * square, third + factor * last * cube
    return second, third
