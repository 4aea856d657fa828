"""The way into a kernel converts what it is given, and keeps no reference to any of it."""

import ctypes
import sys
import threading
import time
import weakref
from typing import Any

import numpy as np
import pytest
from jaxtyping import Float, Int

from bifkit._native.arrays import Array, foreign
from bifkit._native.control import Variables, while_
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Whole


@rowwise("n")
def _affine(
    x: Float[Array, " n"], shift: Float[Array, " n"], factor: Real, count: Whole
) -> tuple[Float[Any, " n"], Int[Any, ""]]:
    return factor * x + shift, count + x.size


@rowwise(bulk=True)
def _spread(
    x: Float[Array, " n"], y: Float[Array, " n"]
) -> tuple[Float[Any, ""], Float[Any, " n"]]:
    return x.max() - x.min(), x * y + x


@native()
def _wait(flag: Int[Array, "2"], look: Whole) -> Whole:
    """`look` is the address of a function, so that the flag is read anew each time."""
    now, flag[1] = Variables(turns=0), 1
    with while_(lambda: (flag[0] == 0) & (now.turns < 10**9)):
        now.turns += 1 + 0 * foreign(look, 0)
    return flag[0]


class Subclass(np.ndarray):
    pass


X = np.arange(12.0).reshape(2, 2, 3)


@pytest.mark.parametrize(
    "x",
    [X, X.tolist(), X.astype(np.float32), X.astype(int), X.astype(">f8"), X.view(Subclass),
     np.asfortranarray(X), X[::-1], X[:0], X[0, 0], np.broadcast_to(X[0], X.shape)],
)  # fmt: skip
def test_anything_like_an_array_is_taken(x):
    values, counts = _affine(x, (1, 2, 3), np.float32(2), np.int32(4))
    assert type(values) is np.ndarray
    np.testing.assert_array_equal(values, 2 * np.asarray(x, float) + [1, 2, 3], strict=True)
    np.testing.assert_array_equal(counts, np.full(np.shape(x)[:-1], 7), strict=True)


def test_code_for_another_size_is_not_run():
    for size in (3, 5, 3, 5):
        assert _affine(np.ones(size), np.ones(size), 1, 0)[1] == size


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ((X, ["a", 2, 3], 1.0, 1), ValueError),
        ((X, X, "one", 1), TypeError),
        ((X, X, 1.0, 1.5), TypeError),
        ((X, X, 1.0, 2**70), OverflowError),
        ((X, X[..., :2], 1.0, 1), ValueError),
        ((X, X, 1.0), ValueError),
    ],
)
def test_bad_arguments_raise_and_leak_nothing(arguments, error):
    _affine(X, X, 1.0, 1)
    before = sys.getrefcount(X)
    for _ in range(50):
        with pytest.raises(error):
            _affine(*arguments)
    assert sys.getrefcount(X) == before


def test_references_balance():
    kinds = np.dtype(float), np.dtype(np.int64)
    _affine(X, [1, 2, 3], 1.0, 1)
    before = [*map(sys.getrefcount, (X, *kinds))]
    results = [weakref.ref(x) for _ in range(1000) for x in _affine(X, [1, 2, 3], 1.0, 1)]
    assert np.abs(np.subtract([*map(sys.getrefcount, (X, *kinds))], before)).max() < 100
    assert not any(each() is not None for each in results)


@pytest.mark.parametrize(
    "shape", [(0, 2), (19, 2), (20_003, 2), (20_003, 3), (3001, 11), (7, 3001, 2)]
)
def test_bulk_calls_give_the_same_numbers(shape):
    x, y = np.random.default_rng(1).normal(size=(2, *shape))
    for other in (y, np.arange(shape[-1]) / 7, y):
        spread, sums = _spread(x, other)
        np.testing.assert_array_equal(spread, np.ptp(x, axis=-1))
        np.testing.assert_array_equal(sums, x * other + x)


def test_a_bulk_call_checks_its_shapes():
    for other in ((20_000, 3), (10_000, 2), (3,)):
        with pytest.raises(ValueError, match="cannot take the shapes"):
            _spread(np.zeros((20_000, 2)), np.zeros(other))


def test_other_threads_run_during_a_long_kernel():
    flag = np.zeros(2, np.int64)
    harmless = ctypes.cast(ctypes.pythonapi.Py_IsInitialized, ctypes.c_void_p).value

    def answer():
        while not flag[1]:
            time.sleep(0.001)
        flag[0] = 5

    threading.Thread(target=answer, daemon=True).start()
    assert _wait(flag, harmless) == 5
