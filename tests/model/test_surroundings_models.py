"""A model stays what it was made as: in copies, in pickles, and in another process."""

import copy
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_runs

import bifkit as bk
from bifkit._model.functions import function_field

READ = {}


@pytest.fixture(autouse=True)
def first_values():
    READ.update(size=2.0, power=2, weights=np.array([1.0, 3.0]), saturating=True)


def change_all():
    READ["weights"][:] = 7
    READ.update(size=5.0, power=3, saturating=False)


def plain(u, p):
    uptake = u / (1 + u) if READ["saturating"] else u
    return p.r * READ["weights"] * uptake - (u / READ["size"]) ** READ["power"] + jnp.sqrt(u)


def involved(u, p):
    halved = jax.lax.fori_loop(0, 3, lambda _, v: v / READ["size"] * READ["weights"], u)
    chosen = jax.lax.cond(u[0] > READ["size"], jnp.sin, jnp.cos, u)
    solved = jnp.linalg.solve(jnp.array([[READ["size"], 0], [1, 4]]), u)
    inner = jax.jit(lambda v: READ["weights"] * v)(u)
    kinked = jax.nn.relu(u - READ["size"]) + jnp.where(u > 1, u, 2.0) + jax.nn.softplus(u)
    return halved + chosen + solved + inner + kinked + u.at[0].add(p.r) + u[np.array([1, 0])]


def forced(u, p, t):
    return READ["size"] * jnp.cos(t) - p.r * u


def scaled_rule(u, p):
    @jax.custom_jvp
    def scale(v):
        return READ["size"] * v

    scale.defjvp(lambda v, dv: (scale(v[0]), READ["power"] * dv[0]))
    return scale(u)


def made(function):
    return bk.Model.from_function(function, ["x", "y"], {"r": 1.5})


def behaviour(model):
    field, u = model._field, np.array([0.3, 2.5])
    slopes = jax.jit(jax.jacfwd(field.rhs))(u, None, 0.5, model._values)
    return [*field.evaluate(u, None, 0.5, model._values), *slopes.ravel(), field.switch_count]


@pytest.mark.parametrize("function", [plain, involved])
def test_a_pickle_keeps_what_the_function_read(function, monkeypatch):
    expected = behaviour(made(function))
    monkeypatch.setattr(function_field, "_known", {})
    model = made(function)
    change_all()
    np.testing.assert_array_equal(behaviour(model), expected)
    data = pickle.dumps(model)
    assert pickle.loads(data)._field is copy.deepcopy(model)._field is model._field
    monkeypatch.setattr(function_field, "_known", {})  # as in another process
    restored = pickle.loads(data)
    assert restored._field is not model._field
    np.testing.assert_allclose(behaviour(restored), expected, rtol=1e-14)
    assert restored == model != made(function)


def test_what_cannot_be_restored_is_refused(monkeypatch):
    data = pickle.dumps(made(scaled_rule))
    change_all()
    monkeypatch.setattr(function_field, "_known", {})
    with pytest.raises(bk.BifkitError, match="has changed since"):
        pickle.loads(data)


def test_a_pickle_of_another_jax_is_checked_by_its_values(monkeypatch):
    model = made(plain)
    build, (recipe,) = model.__reduce__()
    recipe["imprint"] = recipe["imprint"] | {"jax": "0.1", "fingerprint": "", "steps": b"foreign"}
    assert behaviour(build(recipe)) == behaviour(model)
    change_all()
    with pytest.raises(bk.BifkitError, match="has changed since"):
        build(recipe)


def test_another_custom_derivative_is_another_model():
    first = made(scaled_rule)
    READ["power"] = 3
    assert (behaviour(first)[2], behaviour(made(scaled_rule))[2]) == (2, 3)


def test_a_new_period_or_a_frozen_time_keeps_the_trace():
    model = made(forced)
    change_all()
    assert behaviour(model.replace(period="2*pi")) == behaviour(model)
    assert model.replace(period="2*pi")._field.periodic
    frozen = model.with_parameters(t=0, r=4).replace(domain={"x": (0, 3), "y": (0, 3)})
    np.testing.assert_allclose(bk.equilibria(frozen).states, [[0.5, 0.5]])


def test_pickles_of_the_first_release_open():
    data = (Path(__file__).parents[1] / "format1" / "models.pickle").read_bytes()
    assert pickle.loads(data) == [stored_runs.CUSP, stored_runs.WELLS, bk.Options(starts=64)]
