"""JAX's decompositions of one matrix, by the routines of SciPy's LAPACK that JAX itself calls."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bifkit._native import xp
from bifkit._native.arrays import BYTE, HALF, Array, empty
from bifkit._native.control import loop, when
from bifkit._native.elementwise import Complex
from bifkit._native.listing import current
from bifkit._native.machine import FORTRAN
from bifkit._native.primitives import held, mapped
from bifkit._native.scalars import WHOLE, Truth


def _is_complex(matrix: np.ndarray) -> bool:
    return isinstance(matrix.flat[0], Complex)


def _stored(matrix: np.ndarray) -> Array:
    """By columns, as Fortran has it."""
    numbers = [part for z in matrix.T.flat for part in (z if isinstance(z, Complex) else [z])]
    array = empty(len(numbers))
    array[:] = numbers
    return array


def _real(matrix: np.ndarray) -> Array:
    if _is_complex(matrix):
        raise NotImplementedError
    return _stored(matrix)


def _read(array: Array, shape: Sequence[int], sound: Truth = True) -> np.ndarray:
    numbers = held((xp.where(sound, x, np.nan) for x in array), (array.size,))
    if array.size > np.prod(shape):
        numbers = mapped(Complex, numbers[::2], numbers[1::2])
    return numbers.reshape(shape[::-1]).T


def _call(name: str, *arguments: Array | int | str) -> None:
    listing, pointers = current(), []
    for each in arguments:
        if not isinstance(each, Array):
            value = ord(each) if isinstance(each, str) else each
            each = empty(1, dtype=BYTE if isinstance(each, str) else HALF)
            each[0] = value
        pointers.append(f"ptr {each.pointer}")
    listing.globals[name] = f"declare void @{FORTRAN}{name}({', '.join(['ptr'] * len(pointers))})"
    listing.lines.append(f"call void @{FORTRAN}{name}({', '.join(pointers)})")


def _succeeds(name: str, matrix: Array, *arguments: Array | int | str) -> Truth:
    """LAPACK may print, or never return, if it is given NaN."""
    info = empty(1, dtype=HALF)
    info[0] = 1
    with when(xp.isfinite(matrix).all()):
        _call(name, *arguments, info)
    return info[0] == 0


def lu(matrix: np.ndarray) -> list[np.ndarray]:
    (rows, columns), a = matrix.shape, _stored(matrix)
    pivots, order = empty(min(matrix.shape), dtype=HALF), empty(rows, dtype=WHOLE)
    name = "zgetrf" if _is_complex(matrix) else "dgetrf"
    _call(name, rows, columns, a, rows, pivots, empty(1, dtype=HALF))
    pivots[:], order[:] = xp.clip(pivots - 1, 0, rows - 1), xp.arange(rows)
    for k in loop(pivots.size):
        order[k], order[pivots[k]] = order[pivots[k]], order[k]
    return [_read(a, matrix.shape), held(pivots, pivots.shape), held(order, order.shape)]


def triangular_solve(a: np.ndarray, b: np.ndarray, **how: bool) -> np.ndarray:
    if how["conjugate_a"] and _is_complex(a):
        a = mapped(lambda z: Complex(z.real, -z.imag), a)
    flags = "RL"[how["left_side"]], "UL"[how["lower"]], "NT"[how["transpose_a"]]
    x, one = _stored(b), _stored(np.array([1.0, 0.0]))
    arguments = *flags, "NU"[how["unit_diagonal"]], *b.shape, one, _stored(a), len(a), x, len(b)
    _call("ztrsm" if _is_complex(a) else "dtrsm", *arguments)
    return _read(x, b.shape)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    a, n = _real(matrix), len(matrix)
    return _read(a, (n, n), _succeeds("dpotrf", a, "L", n, a, n))


def eigh(matrix: np.ndarray, *, lower: bool, subset_by_index: Any, **_: Any) -> list[np.ndarray]:
    a, n = _real(matrix), len(matrix)
    if subset_by_index not in (None, (0, n)):
        raise NotImplementedError
    values, work, whole = empty(n), empty(1 + 6 * n + 2 * n * n), empty(3 + 5 * n, dtype=HALF)
    rest = n, a, n, values, work, work.size, whole, whole.size
    sound = _succeeds("dsyevd", a, "V", "UL"[lower], *rest)
    return [_read(a, (n, n), sound), _read(values, (n,), sound)]


def svd(matrix: np.ndarray, **how: Any) -> list[np.ndarray]:
    (m, n), k, a = matrix.shape, min(matrix.shape), _real(matrix)
    if how["subset_by_index"] not in (None, (0, k)):
        raise NotImplementedError
    shapes = [(k,), (m, m), (n, n)] if how["full_matrices"] else [(k,), (m, k), (k, n)]
    values, left, right = found = [empty(int(np.prod(shape))) for shape in shapes]
    job = "SA"[how["full_matrices"]] if how["compute_uv"] else "N"
    work, whole = empty(4 * k * k + 10 * k + max(m, n)), empty(8 * k, dtype=HALF)
    rest = values, left, m, right, shapes[2][0], work, work.size, whole
    sound = _succeeds("dgesdd", a, job, m, n, a, m, *rest)
    pairs = list(zip(found, shapes, strict=True))[: 3 if how["compute_uv"] else 1]
    return [_read(array, shape, sound) for array, shape in pairs]


def _paired(vectors: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """A complex pair of vectors is stored as the real and the imaginary part of the first."""

    def entry(turn: Any, before: Any, own: Any, after: Any) -> Complex:
        imag = xp.where(turn > 0, after, xp.where(turn < 0, -own, 0.0))
        return Complex(xp.where(turn < 0, before, own), imag)

    return mapped(entry, turns, np.roll(vectors, 1, 1), vectors, np.roll(vectors, -1, 1))


def eig(matrix: np.ndarray, **how: Any) -> list[np.ndarray]:
    a, n = _real(matrix), len(matrix)
    wanted = how["compute_left_eigenvectors"], how["compute_right_eigenvectors"]
    parts, vectors, work = [empty(n), empty(n)], [empty(n * n), empty(n * n)], empty(4 * n)
    rest: Any = n, a, n, *parts, vectors[0], n, vectors[1], n, work, work.size
    sound = _succeeds("dgeev", a, *("NV"[each] for each in wanted), *rest)
    real, imag = (_read(each, (n,), sound) for each in parts)
    sides = [each for each, asked in zip(vectors, wanted, strict=True) if asked]
    return [mapped(Complex, real, imag), *(_paired(_read(x, (n, n), sound), imag) for x in sides)]
