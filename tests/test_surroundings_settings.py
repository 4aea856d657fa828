"""Results do not depend on the caller's settings, and options have limits."""

import pickle
import warnings
from contextlib import contextmanager
from dataclasses import fields

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bifkit as bk
from bifkit._kernel import Kernel

HOSTILE = {
    "jax_enable_x64": False,
    "jax_debug_nans": True,
    "jax_disable_jit": True,
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
}


@contextmanager
def hostile():
    """Set for the whole process, so that new threads get them too."""
    before = {name: jax.config.values[name] for name in HOSTILE}
    try:
        for name, value in HOSTILE.items():
            jax.config.update(name, value)
        with np.errstate(all="raise"):
            yield
        assert {name: jax.config.values[name] for name in HOSTILE} == HOSTILE
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("text", [True, False])
def test_the_callers_settings_change_no_digit(text):
    assert jnp.zeros(1).dtype == np.float64
    with hostile():
        settings = {"parameters": {"c": 2.0}, "domain": {"w": (0, 3)}}
        model = bk.Model({"w": "c - w^2"}, **settings)
        if not text:
            model = bk.Model.from_function(lambda u, p: p.c - jnp.square(u), ["w"], **settings)
        roots = [
            bk.equilibria(model).states.item(),
            bk.sweep(model, {"c": [2.0]}).states.item(),
            bk.simulate(model, [1], [0, 50]).states[-1].item(),
        ]
    assert roots[:2] == pytest.approx([2**0.5] * 2, rel=1e-15)
    assert roots[2] == pytest.approx(2**0.5, rel=1e-9)


def test_a_kernel_is_float64_in_any_thread():
    kernel = Kernel(lambda: lambda x: x + 1e-12)
    with hostile():
        results = [np.asarray(kernel(np.ones(()))) for _ in range(2)]
    assert results == [1 + 1e-12] * 2


def test_public_functions_can_be_pickled_and_warn_at_their_caller():
    assert pickle.loads(pickle.dumps(bk.sweep)) is bk.sweep
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bk.sweep(bk.example("brusselator"), {"b": [1.0]}, options=bk.Options(max_seconds=1e-9))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("name", [each.name for each in fields(bk.Options)])
@pytest.mark.parametrize("value", [10**5000, 10**301, np.inf, np.nan, -1], ids=range(5))
def test_every_option_has_limits(name, value):
    with pytest.raises(bk.BifkitError, match=f"option {name} must be .*(most|to|True)"):
        bk.Options(**{name: value})


def test_limits_are_stated_and_can_be_reached():
    with pytest.raises(bk.BifkitError, match="at most 1,000,000, not 1000000000"):
        bk.Options(starts=10**9)
    assert bk.Options(starts=np.int64(10**6), max_period=np.float32(2)).max_period == 2
    grid = dict.fromkeys("ab", np.linspace(1, 2, 2000))
    with pytest.raises(bk.BifkitError, match="raise the option memory"):
        bk.sweep(bk.example("brusselator"), grid, options=bk.Options(memory=1e-9))
