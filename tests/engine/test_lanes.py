"""A device refills its lanes as they finish, and counts the iterations truly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bifkit._engine import lanes, pool
from bifkit._engine.lanes import Loop, batched

SIZE = 1024


def doubling(burst):
    """Doubles 1 as often as its lane says."""

    def lane(offset, times):
        return Loop(
            (jnp.ones(()), times),
            lambda now: now[1] > 0,
            lambda now: (2 * now[0], now[1] - 1),
            lambda now: now[0] + offset,
            burst,
        )

    return lane


@pytest.fixture(autouse=True)
def few_lanes(monkeypatch):
    monkeypatch.setattr(pool, "DEVICE_WIDTHS", (64, 8, 2))
    monkeypatch.setattr(lanes, "_DEVICE_BLOCK", 16)


@pytest.mark.parametrize(("cpu", "burst"), [(True, 1), (False, 1), (False, 3)])
def test_each_lane_gets_its_own_result(cpu, burst):
    times, run = np.random.default_rng(0).integers(40, size=SIZE), batched(doubling(burst), cpu)
    run = jax.jit(run)
    for count in (0, 1, 65, SIZE):
        results, tally = run(0.5, count, times)
        np.testing.assert_array_equal(results[:count], 2.0 ** times[:count] + 0.5)
        assert cpu or tally.useful == times[:count].sum()


def test_short_jobs_do_not_wait_for_long_ones():
    times = np.where(np.arange(SIZE) % 32, 4, 200)
    _, tally = jax.jit(batched(doubling(1), False))(0.0, SIZE, times)
    assert tally.useful == times.sum() < 0.06 * SIZE * times.max()
    assert 0.6 * tally.executed < tally.useful <= tally.executed
    assert tally.passes < times.sum() / 16


def test_padding_counts_as_idle():
    results, tally = jax.jit(batched(jnp.add, False))(1.0, 17, np.arange(SIZE) * 1.0)
    np.testing.assert_array_equal(results[:17], np.arange(1, 18))
    assert tuple(tally) == (17, 32, 2)
