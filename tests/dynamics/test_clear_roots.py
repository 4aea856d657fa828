import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import export
from scipy.linalg import block_diag

from bifkit._dynamics import clear_roots, spectra
from bifkit._settings import own_settings

SIZES = range(1, clear_roots.MOST_STATES + 1)


def on_host(matrices):
    matrices = np.array(matrices, float)
    return clear_roots.on_host(matrices, np.ones(len(matrices), bool))


def assert_right(found, matrices, share):
    expected, clear = spectra.eigenvalues(matrices), np.isfinite(found[:, 0])
    assert clear.mean() >= share
    assert np.isnan(found[~clear]).all()
    error = abs(found - expected) / abs(expected).max(axis=1, keepdims=True)
    assert error[clear].max() < 1e-12
    np.testing.assert_array_equal(np.sign(found.imag[clear]), np.sign(expected.imag[clear]))
    np.testing.assert_array_equal(spectra.in_order(found.conj())[clear], found[clear])


@pytest.mark.parametrize("size", SIZES)
def test_nearly_all_roots_are_clear_and_those_of_lapack(size):
    random = np.random.default_rng(size)
    plain = random.normal(size=(1001, size, size))
    stiff = (plain - 2 * np.eye(size)) * 10 ** random.uniform(-2, 2, (1001, size, 1))
    for matrices in (plain, stiff, np.triu(plain)):
        assert_right(on_host(matrices), matrices, 0.9)


@pytest.mark.parametrize("size", [2, 3])
def test_a_device_finds_the_same_roots(size):
    matrices = np.random.default_rng(size).normal(size=(8, 100, size, size))
    kernel, wanted = jax.jit(clear_roots.on_device), np.ones((8, 100), bool)
    with own_settings():
        roots, tally = kernel(matrices, wanted)
        exported = export.export(kernel, platforms=["cuda"])(matrices, wanted)
    assert "custom_call" not in exported.mlir_module()
    found = np.asarray(roots).view(complex).reshape(-1, size)
    assert_right(found, matrices.reshape(-1, size, size), 0.98)
    assert 0.3 * tally.executed < tally.useful <= tally.executed


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.integers(0, 17), st.integers(-120, 120), st.integers(0, 30))
def test_roots_are_exact_or_not_given(seed, closeness, speed, units):
    """Two lie ever closer, and the matrix is in any units of time and state."""
    random, gap = np.random.default_rng(seed), 2.0 ** (-3 * closeness)
    roots = np.array([0.5 + 2j, 0.5 - 2j, -1.0, -1 - gap])
    order, scales = random.permutation(4), 2.0 ** (units * random.integers(-3, 4, 4))
    matrix = block_diag([[0.5, 2], [-2, 0.5]], [[-1, 1], [0, -1 - gap]])
    matrix[:2, 2:] = random.integers(-3, 4, (2, 2))
    matrix = matrix[order][:, order] * scales / scales[:, None] * 2.0 ** (3 * speed)
    (found,) = on_host([matrix]) / 2.0 ** (3 * speed)
    if np.isnan(found).all():
        assert closeness > 1 or abs(speed) > 30
    else:
        np.testing.assert_allclose(found, roots, rtol=1e-12)


@pytest.mark.parametrize(
    "matrix",
    [
        [[0.0]],
        [[1e-12, 1], [-1, 0]],
        [[-1, 1], [-1e-17, -1]],
        [[1e200, 1e200], [1e200, -1e200]],
        [[-1, 0, 0], [0, -1, 0], [0, 0, -2]],
        [[-1, 1, 0], [1, -1, 0], [0, 0, -3]],
        [[-1, 0, 0], [0, np.nan, 0], [0, 0, -2]],
    ],
)
def test_roots_on_an_axis_are_left_to_others(matrix):
    assert np.isnan(on_host([matrix])).all()
