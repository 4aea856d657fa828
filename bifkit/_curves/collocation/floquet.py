"""Floquet multipliers of ODE cycles, as complex logarithms, without forming the monodromy matrix.

The variational equation is integrated by Radau IIA steps. The direction of the flow is divided out
of the transfer matrices, and periodic QR iteration gives the eigenvalues of their product. One
compiled call takes one orbit, and keeps none of its matrices.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import legendre

from bifkit._budget import check_budget
from bifkit._curves.collocation import mesh
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.spectra import generic, in_order, logarithms
from bifkit._dynamics.state_space import StateSpace, working_rate
from bifkit._engine.linear import eliminate, orthonormalised, put, take, with_jacobian
from bifkit._model.code import code_for
from bifkit._model.field import Field
from bifkit._runtime import natively

_STAGES = 5
_STEP_GROWTH = 1.5  # e-folds or radians in one step: the method's error is then about 1e-8
_BLOCK_GROWTH = 6.0  # e-folds in one factor of the product, which keeps its small multipliers
# Steps for the modes that only decay, which Radau's method damps rightly at any step, and for
# those that grow or turn, which it does not.
_DECAY_STEPS, _GROWTH_STEPS = 250, 2000
_SMALL = 4  # states: larger models, whose steps cost far more, get fewer for decay
_MOST_BLOCKS = mesh.MOST_INTERVALS + _DECAY_STEPS + _GROWTH_STEPS
_UNRESOLVED = 5.0  # e-folds of growth in one step, beyond which Radau's method falls behind
_SQUARINGS = 45
_SWEEPS = 3
_SECONDS_TO_COMPILE = 3.0
_FLOW_LOST = 1e-3  # in the logarithm of the trivial multiplier


@cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    series = np.zeros(_STAGES + 1)
    series[-2:] = -1, 1
    points = (np.sort(legendre.legroots(series).real) + 1) / 2
    powers = np.vander(points, _STAGES + 1, increasing=True)
    return points, powers[:, 1:] / np.arange(1, _STAGES + 1) @ np.linalg.inv(powers[:, :-1])


def _times(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right, axis=-2)


def _transfer(scaled: Float[Array, "stage n n"]) -> Float[Array, "n n"]:
    """One Radau step, from h J at its stages."""
    n = scaled.shape[-1]
    coupling = _radau()[1][:, None, :, None] * scaled.transpose(1, 0, 2)
    matrix = np.eye(_STAGES * n) - coupling.reshape(_STAGES * n, -1)
    right = np.tile(np.eye(n), (_STAGES, 1))
    return eliminate(jnp.concatenate([matrix, right], axis=1), _STAGES * n)[-n:]


def _size(matrix: Array) -> Array:
    return jnp.max(jnp.sum(jnp.abs(matrix), axis=1))


def _exponential(scaled: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    """Roughly exp(hJ), by squaring: a matrix of about unit size, and the log of its factor."""

    def squared(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix = _times(carry[0], carry[0])
        size = _size(matrix) + 1e-300
        return matrix / size, 2 * carry[1] + jnp.log(size)

    square = _times(scaled, scaled)
    halvings = jnp.ceil(jnp.log2(jnp.clip(4 * jnp.sqrt(_size(square)), 1.0, 2.0**_SQUARINGS)))
    share = 0.5**halvings
    start = np.eye(len(scaled)) + share * scaled + share**2 / 2 * square, jnp.float64(0)
    return lax.fori_loop(jnp.int32(0), halvings.astype(jnp.int32), squared, start)


def _rates(scaled: Float[Array, "n n"]) -> Float[Array, " 2"]:
    """About the largest |hλ|: of all eigenvalues, and of those that hardly decay within h.

    The latter is that of hJ exp(hJ/4) over that of exp(hJ/4), which hides what decays."""
    flow = _exponential(scaled / 4)[0]
    fastest, lasting, unit = (_size(_times(x, x)) for x in (scaled, _times(scaled, flow), flow))
    return jnp.sqrt(jnp.stack([fastest, jnp.minimum(lasting / (unit + 1e-300), fastest)]))


def _step(scaled: Float[Array, "stage n n"], growth: Array) -> tuple[Float[Array, "n n"], Array]:
    """One step's transfer matrix, and the e-folds of growth that it has no room for.

    Radau's method would damp a mode that grows very fast, and so call a canard stable."""
    matrix, factor = _exponential(jnp.where(growth > _UNRESOLVED, scaled[_STAGES // 2], 0.0))
    kept = jnp.minimum(factor, _BLOCK_GROWTH)
    explodes = factor > _UNRESOLVED
    return jnp.where(explodes, matrix * jnp.exp(kept), _transfer(scaled)), explodes * (
        factor - kept
    )


def _basis_along(flow: Float[Array, " n"]) -> Float[Array, "n n"]:
    """A symmetric orthogonal matrix whose first column is along the flow (Householder)."""
    unit = flow / (jnp.max(jnp.abs(flow)) + 1e-300)
    first = np.arange(len(flow)) == 0
    normal = unit + first * jnp.where(unit[0] < 0, -1, 1) * (jnp.sqrt(jnp.sum(unit**2)) + 1e-100)
    return np.eye(len(flow)) - 2 * normal[:, None] * normal / jnp.sum(normal**2)


def _periodic_schur(blocks: Float[Array, "block k k"], count: Array) -> tuple[Array, Array]:
    """(logs, shape), where the blocks' product is similar to diag(exp(logs)) @ shape[0] @ shape[1].

    The first factor is triangular, and the second nearly diagonal where the moduli differ."""
    size = blocks.shape[-1]
    upper = np.triu(np.ones((size, size)))

    def factor(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, logs, shape = carry  # the basis is in rows
        image = _times(basis, take(blocks, j).T)
        # A direction that is lost in rounding must still give an orthonormal row.
        image += 1e-16 * jnp.max(jnp.abs(image), axis=1, keepdims=True) * basis + 1e-150 * basis
        basis = orthonormalised(orthonormalised(image, size, size), size, size)
        triangle = _times(basis, image.T) * upper
        diagonal = jnp.abs(jnp.sum(triangle * np.eye(size), axis=1)) + 1e-200
        ratios = jnp.exp(jnp.minimum(logs - logs[:, None], 60.0))
        shape = jnp.clip(_times(triangle * ratios / diagonal[:, None], shape), -1e60, 1e60)
        return basis, logs + jnp.log(diagonal), shape

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start = carry[0], jnp.zeros(size), jnp.eye(size)
        basis, logs, shape = lax.fori_loop(jnp.int32(0), count, factor, start)
        return basis, logs, jnp.stack([shape, _times(carry[0], basis.T)])

    start = np.linalg.qr(generic(size, size))[0], jnp.zeros(size), jnp.zeros((2, size, size))
    return lax.fori_loop(0, _SWEEPS, sweep, start)[1:]


def _monodromy(field: Field, logarithmic: bool, degree: int) -> Callable[..., Any]:
    """The kernel (nodes, durations, p, [scale, log]) -> (trivial, *`_periodic_schur`)."""
    local, n, skipped = mesh.basis(degree), field.size, int(not field.forced)

    def run(nodes: Array, durations: Array, p: Array, units: Array) -> tuple[Array, ...]:
        scale, log = units[0], units[1] if logarithmic else None
        intervals = jnp.sum(durations > 0, dtype=jnp.int32)

        @jax.jit
        def linearised(points: Array, begin: Array, duration: Array, shares: Array) -> Any:
            def one(share: Array) -> tuple[Array, Array]:
                def rate(w: Array) -> Array:
                    time = begin + share * duration
                    return working_rate(field, log, w, jnp.zeros((0, n)), time, p) / scale

                powers = jnp.stack([(2 * share - 1) ** k for k in range(degree + 1)])
                v = _times(_times(powers, jnp.asarray(local.to_monomials)), points)
                value, jacobian = with_jacobian(rate, v)
                return jnp.where(jnp.isfinite(jacobian), jacobian * scale, 0.0), value

            return lax.map(one, shares)

        def gauge(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rates, begin = carry
            duration = take(durations, j)
            jacobians = linearised(take(nodes, j), begin, duration, np.array([0.2, 0.8]))[0]
            return put(rates, lax.map(_rates, duration * jacobians).max(0), j), begin + duration

        start: tuple[Any, ...] = jnp.zeros((len(durations), 2)), jnp.float64(0)
        rates = lax.fori_loop(jnp.int32(0), intervals, gauge, start)[0]
        rates = jnp.where(rates < np.inf, rates, 0.0)
        allowed = np.array([_DECAY_STEPS / max(1, n / _SMALL) ** 2, _GROWTH_STEPS])
        most = jnp.maximum(_STEP_GROWTH, rates.sum(0) / allowed)
        cuts = jnp.maximum(jnp.ceil((rates / most).max(axis=1)), 1.0)

        def step(carry: Any) -> Any:
            j, nth, begin, count, block, first, last, trivial, excess, blocks = carry
            points, duration, parts = take(nodes, j), take(durations, j), take(cuts, j)
            jacobians, values = linearised(points, begin, duration, (nth + _radau()[0]) / parts)
            transfer, more = _step(jacobians * (duration / parts), take(rates, j)[1] / parts)
            block, excess = _times(transfer, block), excess + more
            ends, stiff = nth + 1 >= parts, take(rates, j)[0] > _BLOCK_GROWTH
            closes, factor = ends | stiff, block
            if skipped:
                # In a stiff interval the rate magnifies the orbit's error, and its slope does not.
                centred = 2 * (nth + 1) / parts - 1
                powers = jnp.stack([k * centred ** max(k - 1, 0) for k in range(degree + 1)])
                slope = _times(_times(powers, jnp.asarray(local.to_monomials)), points) / scale
                basis = _basis_along(jnp.where(stiff, slope, values[-1]))
                basis = jnp.where(ends & (j == intervals - 1), first, basis)
                factor = _times(basis, _times(block, last))
                trivial += jnp.where(closes, jnp.log(jnp.abs(factor[0, 0]) + 1e-300), 0.0)
                last = jnp.where(closes, basis, last)
            blocks = put(blocks, factor[skipped:, skipped:], count)
            place = j + ends, jnp.where(ends, 0.0, nth + 1), begin + ends * duration, count + closes
            return *place, jnp.where(closes, np.eye(n), block), first, last, trivial, excess, blocks

        first = jnp.eye(n)
        if skipped:
            value = working_rate(field, log, nodes[0, 0], jnp.zeros((0, n)), 0.0, p)
            slope = _times(jnp.asarray(local.node_slopes[0]), nodes[0])
            first = _basis_along(jnp.where(rates[0, 0] > _BLOCK_GROWTH, slope, value) / scale)
        blocks, zero = jnp.zeros((_MOST_BLOCKS, n - skipped, n - skipped)), jnp.float64(0)
        start = jnp.int32(0), zero, zero, jnp.int32(0), jnp.eye(n), first, first, zero, zero, blocks
        end = lax.while_loop(lambda carry: carry[0] < intervals, step, start)
        logs, shapes = _periodic_schur(end[-1], end[3])
        # Beside such growth, the flow's own multiplier says nothing.
        trivial, excess = jnp.where(end[-2] > 0, 0.0, end[-3]), end[-2]
        return trivial, logs + excess * (np.arange(n - skipped) == 0), shapes

    return natively(run)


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
    field, (count, used, order, n) = space.field, nodes.shape
    code = code_for(field, "monodromy", _SECONDS_TO_COMPILE)
    code.count(count * (used + _DECAY_STEPS / 2) * _STAGES * 2)
    logarithmic, padded = (
        code.shared or bool(space.log.any() or space.invariant.any()),
        code.padded(p),
    )
    compiled = code.kernel(
        ("monodromy", logarithmic, order), lambda own: _monodromy(own, logarithmic, order - 1)
    )
    orbit, durations = np.zeros((mesh.MOST_INTERVALS, order, n)), np.zeros(mesh.MOST_INTERVALS)
    found = []
    for k in range(count):
        check_budget()
        orbit[:used], durations[:used] = nodes[k], widths[k] * period[k]
        results = compiled(orbit, durations, padded[k], np.array([scale[k], space.log]))
        found.append([np.array(each) for each in results])
    trivial, logs, shapes = map(np.array, zip(*found, strict=True))
    values = in_order(_eigenvalues(logs, shapes[:, 0], shapes[:, 1]))
    if (lost := np.flatnonzero(np.abs(trivial) > _FLOW_LOST)).size:
        slowest = nodes[lost, widths[lost].argmax(axis=1), order // 2]
        jacobians = np.nan_to_num(linearise(space, slowest[:, None], p[lost]).blocks[:, 0])
        leading = np.clip((np.linalg.eigvals(jacobians).real > 0).sum(axis=1) - 1, 0, n - 2)
        values[lost, leading] += trivial[lost] * np.isin(values[lost, leading].imag, (0, np.pi))
    return in_order(values), trivial


def _eigenvalues(logs: np.ndarray, shape: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Their logarithms, from `_periodic_schur`. Groups that it has separated are taken apart."""
    size, values = logs.shape[1], np.full(logs.shape, np.nan, complex)
    finite = np.isfinite(logs + (shape + rotation).sum(axis=2)).all(axis=1)
    splits = np.zeros(logs.shape, bool)
    for k in range(1, size):
        splits[:, k] = np.abs(rotation[:, k:, :k]).max(axis=(1, 2)) < 1e-12
    for pattern in np.unique(splits[finite], axis=0):
        who = np.flatnonzero((splits == pattern).all(axis=1) & finite)
        for part in np.split(np.arange(size), np.flatnonzero(pattern)):
            block, own = np.ix_(who, part, part), logs[np.ix_(who, part)]
            top = own.max(axis=1, keepdims=True)
            found = np.linalg.eigvals(
                np.exp(own - top)[:, :, None] * shape[block] @ rotation[block]
            )
            values[np.ix_(who, part)] = logarithms(found) + top
    return values
