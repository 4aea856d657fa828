"""Removable singularities, fractional powers, and kinks."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._model.text.expression import call, number, symbol, walk
from bifkit._model.text.operations import OPERATIONS
from bifkit._model.text.program import Program

PARAMETERS = {"a": 0.1, "b": 40.0, "k": 10.0, "c": 3.0}
exp = mpmath.exp


def rate(model, x):
    return model._field.evaluate(np.array(x, float)[..., None], None, 0.0, model._values)[..., 0]


def derivatives(model, x, order):
    def with_slope(function):
        def extended(x):
            values, slopes = jax.jvp(function, (x,), (1.0,))
            return [*values, slopes[-1]]

        return extended

    def function(x):
        return [model._field.rhs(x[None], None, 0.0, model._values)[0]]

    for _ in range(order):
        function = with_slope(function)
    return np.array(jax.jit(jax.vmap(function))(np.array(x, float))).T


def sodium(v):
    return (v + 40) / 10 / (1 - exp(-(v + 40) / 10))


@pytest.mark.parametrize(
    ("text", "zero", "exact"),
    [
        ("0.1*(v + 40)/(1 - exp(-(v + 40)/10))", -40, sodium),
        ("-0.1*(v + 40)/(exp(-0.1*(v + 40)) - 1)", -40, sodium),
        ("(0.1*v + 4)/(1 - exp(-4 - v/10))", -40, sodium),
        ("a*(v + b)/(1 - exp(-(v + b)/k))", -40, sodium),
        ("(a*v + a*b)/(-exp((-b - v)/k) + 1)", -40, sodium),
        ("a/(1 - exp(-(v + b)/k))*(b + v)", -40, sodium),
        ("a*(v + b)*(1 - exp(-(v + b)/k))^-1", -40, sodium),
        ("a*(v + b)/(1 - 1/exp((v + b)/k))", -40, sodium),
        ("(v + b)/(k - k*exp(-(v + b)/k))", -40, sodium),
        ("-a*(v + b)/expm1(-(v + b)/k)", -40, sodium),
        ("a*(v + b)*exp(v/k)/(exp(v/k) - exp(-b/k))", -40, sodium),
        ("a*trap(-(v + b), k)", -40, sodium),
        ("a*(v + b)*gate", -40, sodium),
        ("(v + b)^2/(1 - exp(-(v + b)/k))^2/k^2", -40, lambda v: sodium(v) ** 2),
        ("1/(1 + 1/(a*trap(-(v + b), k)))", -40, lambda v: 1 / (1 + 1 / sodium(v))),
        (
            "c*v*(a - b*exp(-2*c*v/k))/(1 - exp(-2*c*v/k))",  # Goldman-Hodgkin-Katz
            0,
            lambda v: 3 * v * (0.1 - 40 * exp(-0.6 * v)) / (1 - exp(-0.6 * v)),
        ),
        ("(a*v + c*v)/(10^v - 1)", 0, lambda v: 3.1 * v / (10**v - 1)),
        ("(1 - exp(-c*v))/v", 0, lambda v: (1 - exp(-3 * v)) / v),
        ("(1 - exp(-c*v))/(1 - exp(-v))", 0, lambda v: (1 - exp(-3 * v)) / (1 - exp(-v))),
        ("v/sinh(v/k)", 0, lambda v: v / mpmath.sinh(v / 10)),
        ("v/tanh(v)", 0, lambda v: v / mpmath.tanh(v)),
        ("sin(c*v)/v", 0, lambda v: mpmath.sin(3 * v) / v),
        ("log(1 + a*v)/v", 0, lambda v: mpmath.log(1 + v / 10) / v),
        ("(v - k)/log(v/k)", 10, lambda v: (v - 10) / mpmath.log(v / 10)),
    ],
)
def test_removable_singularities(text, zero, exact):
    definitions = {"trap(x, y)": "x/(exp(x/y) - 1)", "gate": "1/(1 - exp(-(v + b)/k))"}
    model = bk.Model({"v": text}, PARAMETERS, definitions=definitions)
    points = zero + np.array([0, 1e-13, -1e-7, 1e-3, 2.4, -2.6, 7])
    with mpmath.workdps(60):
        expected = [float(exact(mpmath.mpf(v) + mpmath.mpf("1e-30"))) for v in points]
    np.testing.assert_allclose(rate(model, points), expected, rtol=1e-13)


def test_five_derivatives_through_a_removable_singularity():
    model = bk.Model({"v": "v/(1 - exp(-v))"})
    points = [0, 1e-9, -1e-3, 0.2499, -0.2501, 0.2501, 3, -800, 800]
    with mpmath.workdps(200):
        near = [mpmath.mpf(v) + mpmath.mpf("1e-20") for v in points]
        exact = [list(mpmath.diffs(lambda v: v / (1 - exp(-v)), v, 5)) for v in near]
    np.testing.assert_allclose(derivatives(model, points, 5), np.array(exact, float), atol=2e-10)


@pytest.mark.parametrize("text", ["(v + 1e-6)/(1 - exp(-v))", "v/(1 - exp(-v))^2", "1/sin(v)"])
def test_true_poles_stay(text):
    assert np.isinf(rate(bk.Model({"v": text}), 0.0))


_LEAVES = st.sampled_from([symbol("x"), symbol("a"), call("+", symbol("x"), symbol("a"))])
_TREES = st.recursive(
    _LEAVES | st.sampled_from([number(1), number(2)]),
    lambda inner: (
        st.builds(call, st.sampled_from("+-**//"), inner, inner)
        | st.builds(call, st.sampled_from(["neg", "sin", "sinh", "tanh", "log", "expm1"]), inner)
        | inner.map(lambda z: call("-", number(1), call("exp", z)))
        | inner.map(lambda z: call("^", z, number(-2)))
    ),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(_TREES, _TREES)
def test_cancelling_changes_no_value(top, bottom):
    tree = call("/", top, bottom)
    values = {symbol("x"): 0.7310585, symbol("a"): 0.4142135}
    with np.errstate(all="ignore"):
        for node in walk([tree]):
            if hasattr(node, "function"):
                values[node] = OPERATIONS[node.function].numpy(*map(values.get, node.arguments))
            elif hasattr(node, "value"):
                values[node] = node.value
    found = Program([tree], ["x"], ["a"]).numpy([0.7310585], None, 0.0, [0.4142135])[0]
    if all(1e-6 < abs(value) < 1e6 for value in values.values()):
        assert found == pytest.approx(values[tree], rel=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        bk.Model({"x": "x*(2 - (x/c)^a) + x^1.2"}, PARAMETERS),
        bk.Model({"x": "x*(2 - sqrt(x))"}),
        bk.Model.from_function(lambda u, p: u * (2 - (u / p.c) ** p.a) + u**1.2, ["x"], PARAMETERS),
        bk.Model.from_function(lambda u, p: [u[0] * (2 - jnp.sqrt(u[0]))], ["x"]),
    ],
)
def test_fractional_powers_are_finite_at_zero(model):
    found = derivatives(model, [0, -1e-20], 3)
    assert np.isfinite(found).all()
    assert found[:, 1].tolist() == [2, 2]
    by_parameter = jax.jacfwd(model._field.rhs, 3)(np.zeros(1), None, 0.0, model._values)
    assert not np.any(by_parameter)


def test_derivatives_of_a_power_in_its_exponent_and_of_bessel_functions():
    model = bk.Model({"x": "x^(a*x) + besselj(1, x) + besseli(0, x) + bessely(2, x)"}, PARAMETERS)

    def exact(x):
        return x ** (x / 10) + mpmath.besselj(1, x) + mpmath.besseli(0, x) + mpmath.bessely(2, x)

    expected = np.array(list(mpmath.diffs(exact, 1.5, 3)), float)
    np.testing.assert_allclose(derivatives(model, [1.5], 3)[0], expected, rtol=1e-12)


def kinks_between(model, points):
    """The indices i at which a switch is zero, or changes sign before the next point."""
    switches = jax.vmap(lambda x: model._field.switches(x[None], None, 0.0, model._values))
    signs = np.sign(jax.jit(switches)(np.array(points, float)))
    assert signs.shape[1] == model._field.switch_count
    return np.flatnonzero(((signs[:-1] == 0) | (signs[:-1] * signs[1:] < 0)).any(axis=1)).tolist()


@pytest.mark.parametrize(
    ("text", "function", "expected"),
    [
        ("abs(x - 1.5)", lambda x, p: abs(x - 1.5), [1]),
        ("max(0, x - c/2)", lambda x, p: jax.nn.relu(x - p.c / 2), [1]),
        ("min(max(x, 0.5), 2.5)", lambda x, p: jnp.clip(x, 0.5, 2.5), [0, 2]),
        ("if(x > 2.5, x, 0)", lambda x, p: jnp.where(x > 2.5, x, 0), [2]),
        ("floor(x/2 + 0.2)", lambda x, p: jnp.floor(x / 2 + 0.2), [1]),
        ("sqrt(x) - x", lambda x, p: jnp.sqrt(x) - x, [0]),
        ("x^a", lambda x, p: x**p.a, [0]),
        ("x^c + abs(c - 3)*x", lambda x, p: x**p.c + abs(p.c - 3) * x, []),
        ("log(1 + exp(x))", lambda x, p: jax.nn.softplus(x) + jnp.hypot(x, 1), []),
    ],
)
def test_kinks_in_text_and_in_functions(text, function, expected):
    for model in (
        bk.Model({"x": text}, PARAMETERS),
        bk.Model.from_function(function, "x", PARAMETERS),
    ):
        assert kinks_between(model, [0, 1, 2, 3]) == expected


@pytest.mark.parametrize("name", ["song2025", "moore2018", "osuna2025-a"])
def test_smooth_examples_have_no_switches(name):
    assert bk.example(name)._field.switch_count == 0
