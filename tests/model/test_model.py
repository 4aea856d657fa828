"""Models from text: grammar, names, delays, and the errors that a user meets."""

import math
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._model.examples import example_names
from bifkit._model.text.expression import call, number, symbol
from bifkit._model.text.parser import COMPARISONS, parse
from bifkit._model.text.printer import text_of

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def rate(model, u, lagged=None, t=0.0):
    return model._field.evaluate(np.array(u, float), lagged, t, model._values)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-x^2", -9),
        ("2**-1", 0.5),
        ("12/x/2", 2),
        ("1 + 2 < 4", 1),
        ("x > 1 & x < 2 | x == 3", 1),
        ("2·x² − 6÷x", 16),
        ("x⁻¹\u00a0×\u20096", 2),
        ("½*x", 1.5),
        ("2ˣ + 2ˣ⁻¹ + x¹⁺²", 39),
        ("2·√(x + 1)³", 16),
        ("if(x > 2, 1, 5) + heav(0) + max(1, x, 2)", 5),
        ("mod(-1, x) + ln(exp(2)) + cos(π)", 3),
        ("besselj(1, 2)", 0.5767248077568734),  # Abramowitz and Stegun, table 9.1
    ],
)
def test_arithmetic(text, value):
    assert rate(bk.Model({"x": text}), [3]) == pytest.approx([value], rel=1e-14)


def test_ordinary_names():
    names = ["lambda", "gamma", "I", "E", "τ", "pi", "T", "e", "N", "S", "if", "D", "self", "log"]
    model = bk.Model({"β": " + ".join(names)}, {name: 2.0**k for k, name in enumerate(names)})
    assert rate(model, [0]) == [2 ** len(names) - 1]
    assert rate(model.with_parameters(**{"lambda": 0, "self": 0}), [0]) == [2**14 - 2 - 2**12]
    assert not model._field.forced


def test_look_alike_letters_are_one_name():
    model = bk.Model({"x": "\u03bc*k₁"}, {"\u00b5": 2, "k1": 3})
    assert rate(model.with_parameters(**{"\u03bc": 5}), [0]) == [15]


def test_arguments_hide_other_names_only_in_their_own_function():
    model = bk.Model({"x": "f(3)"}, {"a": 5}, definitions={"f(a)": "a*g(2)", "g(x)": "a*x"})
    assert rate(model, [7]) == [30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5*x", "decimal comma; write 0.5"),
        ("exp(0,5)", "needs a point"),
        ("max(x, 0,5)", "decimal comma"),
        ("x(t - 0,5)", "needs a point"),
        ("1,000*x", "write 1.000, or 1000"),
        ("1,000.5*x", "no separator"),
        ("1 000*x", "remove the space"),
        ("sin x", r"write sin\(...\)"),
        ("sin²(x)", r"write sin\(...\)\^2"),
        ("√2*x", "root needs brackets"),
        ("|x|", "write abs"),
        ("2x", r"write 2\*x"),
        ("a(x + 1)", r"write a\*\(...\)"),
        ("x(1 - x)", r"write x\*\(...\)"),
        ("(x + 1)(x - 1)", "operator is missing"),
        ("aa*x", "did you mean 'a'"),
        ("(x", "is missing"),
        ("0 < x < 1", "chained"),
        ("", "empty"),
        ("1e999", "too large"),
        ("__import__('os').getcwd()", "unexpected"),
        ("(" * 500 + "x" + ")" * 500, "nested more than 100"),
        ("x(t + 1)", "negative delays"),
        ("x(t - (a - 2))", "at a = 1; .*negative delays"),
        ("x(t - x)", "state-dependent"),
        ("x(t - x(t - 1))", "state-dependent"),
        ("x(t/2)", "depends on time"),
        ("x(t - sin(t))", "depends on time"),
        ("integral(x(t - s), s, 0, 1)", "distributed"),
        ("∫ x(t - s) ds", "distributed"),
        ("int(x(t - s), s=0..1)", "distributed"),
        ("x'(t - 1)", "neutral"),
        ("dx/dt(t - 1)", "neutral"),
        ("dx(t - 1)/dt", "neutral"),
        ("xdot(t - 1)", "neutral"),
        ("diff(x(t - 1))", "neutral"),
    ],
)
def test_faults_in_an_equation(text, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model({"x": text}, {"a": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"a": math.nan}}, "a must be finite, not NaN"),
        ({"parameters": {"x": 1}}, "duplicate name 'x'"),
        ({"parameters": {"a": [1, 2]}}, "must be a number"),
        ({"definitions": {"f": "g", "g": "f"}}, "circular definition: . -> . -> ."),
        ({"domain": {"x": (1, 1)}}, "empty"),
        ({"domain": {"y": (0, 1)}}, "unknown state 'y'"),
        ({"start": [1, 2]}, "needs 1 value"),
        ({"log": ["x"], "domain": {"x": (-1, 1)}}, "cannot be negative"),
        ({"period": 1}, "do not depend on the time"),
    ],
)
def test_faults_in_the_arguments(arguments, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model({"x": "-x"}, **arguments)


def test_limits():
    with pytest.raises(bk.BifkitError, match="more than 2,000 states"):
        bk.Model({f"x{i}": "1" for i in range(2001)})
    doubling = {f"f{k + 1}(s)": f"f{k}(f{k}(s))" for k in range(40)} | {"f0(s)": "s*s + 1"}
    with pytest.raises(bk.BifkitError, match="more than 200,000 operations"):
        bk.Model({"x": "f40(x)"}, definitions=doubling)


def test_a_long_sum_needs_no_recursion():
    assert rate(bk.Model({"x": "+".join(f"{k}*x" for k in range(3000))}), [2]) == [2999 * 3000]


def test_large_models_give_the_same_in_array_form():
    n, random = 40, np.random.default_rng(0)
    mean = "+".join(f"x{i}^1.5" for i in range(n))
    equations = {
        f"x{i}": f"x{i}^a*x{7 * i % n}(t - {1 + i % 2}) - ({mean})/{i + 1} + max(cos(t), x{i})"
        f" + x{i}/(1 - exp(-x{i}))"
        for i in range(n)
    }
    model = bk.Model(equations | {"y": "2", "z": "y"}, {"a": 0.7})
    field, u, lagged = model._field, random.random(n + 2), random.random((2, n + 2))
    assert len(jax.make_jaxpr(field.rhs)(u, lagged, 1.0, model._values).eqns) < 250
    value, slope = jax.jit(
        lambda u: jax.jvp(lambda u: field.rhs(u, lagged, 1.0, model._values), (u,), (u,))
    )(u)
    above, at, below = rate(model, np.outer([1 + 1e-6, 1, 1 - 1e-6], u), lagged, 1.0)
    np.testing.assert_allclose(value, at, atol=1e-13)
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-7)


def test_delays():
    model = bk.Model(
        {"x": "f(y) + 10*x(t - 2*a) + 100*x(t)", "y": "y(-a + t - 1)"},
        {"a": 0.25},
        definitions={"f(s)": "s(t - a)"},
    )
    assert model._field.delay_values(model._values).tolist() == [0.25, 0.5, 1.25]
    assert rate(model, [7, 0], [[1, 2], [3, 4], [5, 6]]).tolist() == [732, 6]
    assert not model._field.forced
    with pytest.raises(bk.BifkitError, match="negative delays"):
        model.with_parameters(a=-0.1)


def test_the_period_is_checked_and_time_can_be_frozen():
    model = bk.Model({"x": "cos(w*t) - x"}, {"w": 2}, period="2*pi/w")
    assert model._field.period_value(model.with_parameters(w=4)._values) == math.pi / 2
    with pytest.raises(bk.BifkitError, match="does not repeat"):
        model.replace(period=3.14)
    frozen = model.with_parameters(t=1)
    assert not frozen._field.forced
    assert rate(frozen, [0], t=50.0) == pytest.approx([math.cos(2)])


def test_models_are_immutable_values():
    model = bk.example("lakkies")
    changed = model.with_parameters(tau1=1)
    assert model.parameters["tau1"] == 0.6
    assert changed != model
    assert changed._field is model._field
    assert pickle.loads(pickle.dumps(changed)) == changed
    with pytest.raises(AttributeError):
        model.start = None


def test_names_stay_text_in_a_notebook():
    shown = bk.Model({"x": "x<a"}, {"a": 0.25}, domain={"x": (0, 2)}, name="<b>")._repr_html_()
    for part in "&lt;b&gt;", "x&lt;a", "a = 0.25", "x in [0, 2]":
        assert part in shown


@pytest.mark.parametrize("name", example_names())
def test_examples_agree_in_numpy_and_jax(name):
    model = bk.example(name)
    field, random = model._field, np.random.default_rng(0)
    u, lagged = random.random(field.size), random.random((field.delay_count, field.size))
    compiled = jax.jit(field.rhs)(u, lagged, 1.0, model._values)
    np.testing.assert_allclose(compiled, rate(model, u, lagged, 1.0), rtol=1e-12)
    assert model.angles or list(model.domain) == list(model.states)


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("lakkies", [1.96882219981, 1.96882219981]),
        ("osuna2025-a", [1.22968507246, 1.22968507246]),
        ("osuna2025-b", [1.05513899622, 2.78521851102]),
        ("osuna2025-c", [0.721856600845, 0.931422172282]),
        ("osuna2025-d", [5.35110486746, 1.33625895053]),
        ("osuna2025-e", [1.08512993878, 0.944963655258]),
        ("osuna2025-f", [0.843408269593, 0.910986057448]),
        ("lorenz", [72**0.5, 72**0.5, 27]),
    ],
)
def test_examples_have_the_equilibria_of_their_papers(name, state):
    model = bk.example(name)
    assert rate(model, state, [state] * 2) == pytest.approx(np.zeros(len(state)), abs=1e-9)


_PIECES = [*"xat0125.,+-*/^()<>=&|' \n[]²−·τ", "exp(", "x(t-", "if(", "f(", "1e308", "log(", "^0.5"]


@seeded
@given(st.lists(st.sampled_from(_PIECES), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_ends_in_a_model_or_an_error(text):
    try:
        model = bk.Model({"x": text}, {"a": 1}, definitions={"f(s)": "s/(exp(s) - 1)"})
    except bk.BifkitError as error:
        assert "\n" not in str(error)
    else:
        assert rate(model, [0.5], np.ones((model._field.delay_count, 1))).shape == (1,)


_TREES = st.recursive(
    st.sampled_from([symbol("x"), symbol("a"), number(2), number(1e-20)]),
    lambda inner: (
        st.builds(call, st.sampled_from([*"+-*/^&|", *COMPARISONS]), inner, inner)
        | st.builds(call, st.just("neg"), inner)
    ),
    max_leaves=10,
)


@seeded
@given(_TREES)
def test_a_printed_tree_parses_to_itself(tree):
    assert parse(text_of(tree)) == tree
