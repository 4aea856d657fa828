"""The eigenvalues of a long product of matrices, by periodic QR iteration."""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float

from bifkit._dynamics.dense import generic
from bifkit._dynamics.spectra import eigenvalues, in_order, in_the_plane, logarithms
from bifkit._native import linear, xp
from bifkit._native.arrays import Array, Vector, constant, empty
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import rowwise
from bifkit._native.linear import product
from bifkit._native.scalars import Real, Truth, Whole

_SWEEPS = 3
_ROUGH = 1e-6  # in the right angles of the earlier sweeps, which only find a start for the last
_SEPARATED = 1e-12  # what is left of the rotation between two groups of multipliers


def _orthonormalise(basis: Float[Array, "k k"], exactly: Truth) -> None:
    """Two passes of Gram and Schmidt's method are enough, and for a rough basis mostly one."""
    size, now = basis.shape[0], Variables(passes=0, again=True)
    with while_(lambda: now.again):
        linear.orthonormalise(basis, size, size)
        skew = Vector(size - 1, lambda i: _overlaps(basis, i + 1)).sum()
        askew = xp.logical_not(skew < _ROUGH)
        now.again, now.passes = (now.passes == 0) & (exactly | askew), now.passes + 1


def _overlaps(basis: Float[Array, "k k"], i: Whole) -> Real:
    return Vector(i, lambda j: abs((basis[i] * basis[j]).sum())).sum()


def periodic_schur(
    blocks: Float[Array, "block k k"], logs: Float[Array, " k"], shapes: Float[Array, "2 k k"]
) -> None:
    """The blocks' product is similar to diag(exp(logs)) @ shapes[0] @ shapes[1].

    The first factor is triangular, and the second nearly diagonal where the moduli differ."""
    size, shape = logs.size, shapes[0]
    basis, before = empty(size, size), empty(size, size)  # in rows
    basis[:] = constant(np.linalg.qr(generic(size, size))[0])
    for sweep in loop(_SWEEPS):
        linear.orthonormalise(basis, size, size)
        before[:], logs[:], last = basis, 0.0, sweep == _SWEEPS - 1
        linear.set_identity(shape)
        for j in loop(blocks.shape[0]):
            image = product(basis, blocks[j].T)
            for i in loop(size):
                # A direction that is lost in rounding must still give an orthonormal row.
                image[i] = image[i] + (1e-16 * abs(image[i]).max() + 1e-150) * basis[i]
            basis[:] = image
            _orthonormalise(basis, last)
            with when(last):
                triangle = product(basis, image.T)
                for i in loop(size):
                    row, diagonal = triangle[i], abs(triangle[i, i]) + 1e-200
                    row[:i], row[i] = 0.0, row[i] / diagonal
                    ratios = xp.exp(xp.minimum(logs[i + 1 :] - logs[i], 60.0))
                    row[i + 1 :] = row[i + 1 :] * ratios / diagonal
                    logs[i] = logs[i] + xp.log(diagonal)
                shape.flat[:] = xp.clip(product(triangle, shape).flat, -1e60, 1e60)
    shapes[1] = product(before, basis.T)


def _largest(block: Array) -> Real:
    return Vector(block.shape[0], lambda i: abs(block[i]).max()).max()


@rowwise("k")
def _of_small_groups(
    logs: Float[Array, " k"],
    shapes: Float[Array, "2 k k"],
    *,
    out: tuple[Complex[Array, " k"], Bool[Array, ""]],
) -> None:
    """`log_eigenvalues`, and whether they are right: no group may have more than two."""
    (shape, rotation), (values, right), size = shapes, out, logs.size
    now = Variables(low=0, right=xp.isfinite(logs).all() & xp.isfinite(shapes.flat).all())
    for k in loop(1, size + 1):
        mixing = _largest(rotation[k:, :k])
        with when(mixing < _SEPARATED):
            low, block, roots = now.low, empty(2, 2), empty(2, 2)
            top, part = logs[low:k].max(), slice(low, k)
            block[:], now.right, now.low = 0.0, now.right & (k - low <= 2), k
            for i in loop(xp.minimum(k - low, 2)):
                for j in loop(xp.minimum(k - low, 2)):
                    entry = (shape[low + i, part] * rotation[part, low + j]).sum()
                    block[i, j] = xp.exp(logs[low + i] - top) * entry
            roots[0] = [block[0, 0], 0.0]
            with when(k - low > 1):
                roots[:] = in_the_plane(block)
            for i in loop(xp.minimum(k - low, 2)):
                modulus, angle = logarithms(roots[i])
                values[low + i] = [modulus + top, angle]
    right[()] = now.right & xp.isfinite(values.flat).all()


def _of_any_groups(logs: np.ndarray, shape: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Groups that the iteration has separated are taken apart."""
    size, values = logs.shape[1], np.full(logs.shape, np.nan, complex)
    finite = np.isfinite(logs + (shape + rotation).sum(axis=2)).all(axis=1)
    splits = np.zeros(logs.shape, bool)
    for k in range(1, size):
        splits[:, k] = np.abs(rotation[:, k:, :k]).max(axis=(1, 2)) < _SEPARATED
    for pattern in set(map(tuple, splits[finite].tolist())):
        who = np.flatnonzero((splits == pattern).all(axis=1) & finite)
        for low, high in pairwise([0, *np.flatnonzero(pattern).tolist(), size]):
            part = slice(low, high)
            block, own = (who, part, part), logs[who, part]
            top = own.max(axis=1, keepdims=True)
            found = eigenvalues(np.exp(own - top)[:, :, None] * shape[block] @ rotation[block])
            values[who, part] = logarithms(found) + top
    return values


def log_eigenvalues(
    logs: Float[np.ndarray, "row k"], shapes: Float[np.ndarray, "row 2 k k"]
) -> Complex[np.ndarray, "row k"]:
    """From the results of `periodic_schur`, largest first."""
    values, right = _of_small_groups(logs, shapes)
    if not right.all():
        values[~right] = _of_any_groups(logs[~right], shapes[~right, 0], shapes[~right, 1])
    return in_order(values)
