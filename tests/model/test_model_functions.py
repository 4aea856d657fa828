"""Models from JAX functions."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bifkit as bk


def lorenz(u, p):
    x, y, z = u
    return [p.sigma * (y - x), x * (p["rho"] - z) - y, x * y - p.beta * z]


def test_a_function_equals_its_text_and_survives_pickling():
    text = bk.example("lorenz")
    model = bk.Model.from_function(lorenz, text.states, text.parameters).with_parameters(rho=3)
    copy = pickle.loads(pickle.dumps(model))
    u = np.random.default_rng(0).normal(size=(2, 70, 3))
    expected = text._field.evaluate(u, None, 0.0, model._values)
    np.testing.assert_allclose(copy._field.evaluate(u, None, 0.0, copy._values), expected, 1e-12)
    assert copy == model
    assert copy._field is model._field


def test_time_and_delays_are_given_by_name():
    def f(t, u, p, lagged):
        return t + 10 * lagged[1] + p.a * u

    model = bk.Model.from_function(f, ["x"], {"a": 2}, delays=[1, "a/4"])
    assert model._field.delay_values(model._values).tolist() == [1, 0.5]
    assert model._field.evaluate([100], [[0], [3]], 4.0, model._values) == [234]
    frozen = model.with_parameters(t=1)
    assert frozen._field.evaluate([100], [[0], [3]], 4.0, frozen._values) == [231]


def test_a_model_keeps_the_values_that_its_function_read():
    weights = np.array([1.0])

    def f(u, p):
        return float(weights[0]) * u

    first = bk.Model.from_function(f, ["x"], {"a": 1})
    weights[0] = 5
    second = bk.Model.from_function(f, ["x"], {"a": 1})
    for model, expected in [(first, 1), (first.with_parameters(a=2), 1), (second, 5)]:
        assert model._field.evaluate([1], None, 0.0, model._values) == [expected]


def test_loops_solves_and_custom_derivatives_pass_through():
    def f(u, p):
        halved = jax.lax.fori_loop(0, 3, lambda _, v: v / 2, u)
        chosen = jax.lax.cond(u[0] > 0, jnp.sin, jnp.cos, u)
        solved = jnp.linalg.solve(jnp.array([[2.0, 0], [1, 4]]), u)
        return halved + chosen + solved + jax.nn.sigmoid(u) + u.at[0].set(u[-1]) + jnp.roll(u, 1)

    field, u = bk.Model.from_function(f, ["x", "y"])._field, np.array([0.3, 2.0])
    found = jax.jit(jax.jacfwd(lambda u: field.rhs(u, None, 0.0, np.zeros(0))))(u)
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(lambda u: f(u, None)))(u), rtol=1e-14)


def assigning(u, p):
    rates = np.zeros(2)
    rates[0] = u[1]
    return rates


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, p: u[:1], r"returns shape \(1,\), but 2 states"),
        (lambda u, p: u[:, None], r"returns shape \(2, 1\)"),
        (lambda u, p: None, "must return an array"),
        (lambda u, p: [u[1], u[2]], "element 2 of an array of 2"),
        (lambda u, p: np.sin(u), "plain NumPy"),
        (lambda u, p: np.array([u[1], u[0]]), "plain NumPy"),
        (lambda u, p: [math.exp(u[0]), 0], "plain NumPy or math"),
        (assigning, "plain NumPy"),
        (lambda u, p: u if u[0] > 0 else -u, "jax.numpy.where"),
        (lambda u, p: p.k * u, "did you mean 'K'"),
        (lambda u, p: p[0] * u, "by name"),
        (lambda u, p: u.astype(np.float32), "float64"),
        (lambda u: u, r"must take \(u, p\)"),
        (lambda u, p, lagged: u, "go together"),
        ("x", "must be a function"),
    ],
)
def test_faults_in_a_function(function, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model.from_function(function, ["x", "y"], {"K": 1})


@pytest.mark.parametrize(
    ("delay", "message"),
    [(-1, "negative delays"), ("x", "state-dependent"), (lambda u: u, "state-dependent")],
)
def test_refused_delays(delay, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model.from_function(lambda u, p, lagged: -lagged[0], ["x"], delays=[delay])


def test_400_states_as_a_function_and_as_text():
    n = 400
    names = [f"u{i}" for i in range(n)]
    ring = bk.Model.from_function(
        lambda u, p: p.d * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) - u**3, names, {"d": 2}
    )
    equations = {
        f"u{i}": f"d*(u{(i - 1) % n} - 2*u{i} + u{(i + 1) % n}) - u{i}^3" for i in range(n)
    }
    u, eye = np.linspace(0, 1, n), np.eye(n)
    expected = 2 * (np.roll(eye, 1, 0) - 2 * eye + np.roll(eye, -1, 0)) - np.diag(3 * u**2)
    for model in ring, bk.Model(equations, {"d": 2}):
        found = jax.jit(jax.jacfwd(model._field.rhs))(u, None, 0.0, model._values)
        np.testing.assert_allclose(found, expected, atol=1e-14)


def test_too_many_states_are_refused_before_the_function_runs():
    with pytest.raises(bk.BifkitError, match="more than 2,000 states"):
        bk.Model.from_function(lambda u, p: 1 / 0, [f"u{i}" for i in range(100_000)])
