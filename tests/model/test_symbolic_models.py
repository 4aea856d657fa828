"""Models from functions written for SciPy, and from SymPy. The function itself is the reference."""

import doctest
import functools
import math
import pickle

import numpy as np
import pytest
import scipy.special
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import zeros

import bifkit as bk

COUPLING = np.array([[0.0, 1.0, 0.0], [2.0, 0.0, -1.0], [0.5, 0.0, 0.0]])
POINTS = np.random.default_rng(0).uniform(-2, 2, (12, 3))


def rates(model, u, t=0.0, lagged=None):
    return model._field.evaluate(u, lagged, t, model._values)


def unpacked(t, y, a, b):
    u, v, w = y
    return u * (a - v), -np.exp(-b * w) + u**2 / 3, 2**w - abs(v) % 0.7 + np.sin(b * t)


def filled(t, y, a, b):
    dy = np.zeros(3)
    dy[0] = a * y[1]
    dy[1:] += b * np.diff(y)
    dy *= 2
    return dy


def _spread(y):
    out = zeros(len(y), dtype=float)
    out[1:-1] = y[2:] - 2 * y[1:-1] + y[:-2]
    return out


def helped(t, y, a, b):
    y = np.asarray(y, dtype=float)
    return a * _spread(y) + b * np.roll(y, 1) - y.mean() + np.sum(y**2) + y.max()


def matrices(t, y, a, b):
    mass = np.eye(3)
    mass[0, 1] = 0.5
    pulls = np.sin(y[None, :] - y[:, None]).sum(axis=1)
    own = np.array([[a, 0, 1], [0, b, 0], [1, 1, a]]).dot(y)
    return np.linalg.inv(mass) @ (COUPLING @ np.tanh(y)) + pulls + own + np.linalg.norm(y)


def switched(t, y, a, b):
    gate = np.where((y > 0) & ~(y > a), y, np.maximum(y, -1)) + np.clip(y, -b, b)
    pulse = np.heaviside(t - 0.5, 0.5) + np.interp(y[0], [-1, 0, 1], [3, a, 1]) + (y[1] < y[2])
    return gate + pulse + np.select([y < -1, y < 1], [a * y, b], 7) + scipy.special.expit(y)


def joined(t, y, a, b):
    change = np.empty_like(y)
    change[:] = np.concatenate([y[1:] * a, [b]])
    total = 0
    for each in y:
        total += each
    return np.hstack([change[:2], total]) + np.cos(np.array([y[0], 1.0, a])) + np.dot(y, y)


@pytest.mark.parametrize("f", [unpacked, filled, helped, matrices, switched, joined])
def test_a_function_becomes_the_same_equations(f):
    model = bk.Model.from_scipy(f, ["u", "v", "w"], {"b": 0.1, "a": 0.2}).with_parameters(
        a=1.5, b=0.7
    )
    for k, point in enumerate(POINTS):
        assert rates(model, point, k / 10) == pytest.approx(f(k / 10, point, 1.5, 0.7), rel=1e-12)
    assert model._field.forced == (f in (unpacked, switched))
    assert pickle.loads(pickle.dumps(model)) == model and model.name == f.__name__


class Decay:
    def __call__(self, time, state, k):
        out = np.zeros(1)
        out[0] = -k * state[0]
        return out


@pytest.mark.parametrize(
    "f",
    [
        lambda y, t, k: -k * y,
        lambda _, y, /, k: [-k * y[0]],
        lambda y, k: -k * y[0],
        lambda t, y, sign=-1, *, k=9: [sign * k * y],
        lambda t, y, **p: -p["k"] * y,
        functools.partial(lambda t, y, k, c: -c * k * y, c=1),
        Decay(),
    ],
)
def test_the_ways_to_take_arguments(f):
    model = bk.Model.from_scipy(f, ["x"], {"k": 2}, start=[1], outputs={"twice": "2*x"})
    assert rates(model, [3.0]) == [-6] and model.outputs == {"twice": "2*x"}


def test_what_is_used_again_and_again_is_written_once():
    def iterated(t, y):
        for _ in range(40):
            y = np.sin(y) + y / (1 + y * y)
        return y

    model = bk.Model.from_scipy(iterated, ["x"])
    assert rates(model, [0.3]) == pytest.approx(iterated(0, np.array([0.3])))


def with_math(t, y, k):
    return [math.exp(y[0])]


def with_if(t, y, k):
    return [k if y[0] > 0 else 0]


def with_count(t, y, k):
    return [sum(y[0] for _ in range(k))]


def with_mask(t, y, k):
    y[y < 0] = 0


def with_zeta(t, y, k):
    return scipy.special.zetac(y)


def with_slip(t, y, k):
    return [y[1]]


@pytest.mark.parametrize(
    ("f", "advice"),
    [
        (with_math, "write np.exp"),
        (with_if, "np.where"),
        (with_count, "make it a constant"),
        (with_mask, "np.where"),
        (with_zeta, "zetac is not among"),
        (with_slip, "IndexError"),
    ],
)
def test_a_call_that_cannot_be_read_names_its_line(f, advice):
    line = f.__code__.co_firstlineno + 1
    with pytest.raises(bk.BifkitError, match=f"test_symbolic_models.py, line {line} .*{advice}"):
        bk.Model.from_scipy(f, ["x"], {"k": 1})


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda a, b, k: b, "cannot tell the time"),
        (lambda t, y, p: y, "'p' has no value"),
        (lambda t, y, kk=1: y, "did you mean 'kk'"),
        (lambda t, y, k: [y[0], k], "2 values for 1 states"),
        (lambda t, y, k: None, "returns nothing"),
        (lambda t, y, k: 1j * y, "real number"),
        ("x", "must be a function"),
    ],
)
def test_a_wrong_function_is_refused(f, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model.from_scipy(f, ["x"], {"k": 1})


x, y, a, t = sympy.symbols("x y a t")
_LEAVES = st.sampled_from([x, y, a, sympy.pi, sympy.Rational(-2, 3), sympy.Float(1.5)])
_RULES = [
    lambda p, q: p - q,
    lambda p, q: -p * q,
    lambda p, q: p / (2 + q**2),
    lambda p, q: (1 + p**2) ** sympy.cos(q),
    lambda p, q: p / sympy.sqrt(1 + sympy.sin(q) ** 2),
    lambda p, q: sympy.Piecewise((p, (x > 0) & (y <= a)), (q, True)),
    lambda p, q: sympy.sech(p) + sympy.Max(x, y, a) * sympy.Heaviside(x) * q,
]
_EXPRESSIONS = st.recursive(
    _LEAVES,
    lambda inner: st.builds(lambda f, p, q: f(p, q), st.sampled_from(_RULES), inner, inner),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(_EXPRESSIONS)
def test_an_expression_keeps_its_value(expression):
    model = bk.Model.from_sympy({x: expression, "y": 0}, {a: sympy.Rational(1, 4)})
    for point in POINTS[:2, :2]:
        exact = expression.subs({x: point[0], y: point[1], a: 0.25})
        assert rates(model, point)[0] == pytest.approx(float(exact), rel=1e-10, abs=1e-12)


def test_symbols_stand_for_names_everywhere():
    model = bk.Model.from_sympy(
        {x: y, y: sympy.cos(a * t) - sympy.sin(x)},
        {a: 2},
        domain={y: (-sympy.pi, sympy.pi)},
        start={x: 0, y: 1},
        period=2 * sympy.pi / a,
        angles=[x],
        log=[a],
        outputs={"energy": y**2 / 2},
    )
    assert model.domain == {"y": (-math.pi, math.pi)} and model.log == ("a",)
    assert model.angles == {"x": 2 * math.pi}
    assert model._field.period_value(model._values) == pytest.approx(math.pi)
    assert model._outputs.numpy([0, 3], None, 0, model._values) == [4.5]


def test_functions_of_time_are_states_and_may_be_delayed():
    n = sympy.Function("n")
    model = bk.Model.from_sympy({n(t).diff(t): n(t) * (1 - n(t - a))}, {"a": 2})
    assert model._field.delay_values(model._values) == [2]
    assert rates(model, [3.0], lagged=[[0.5]]) == [1.5]


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({x: sympy.zeta(x)}, "for x: SymPy's zeta"),
        ({x: sympy.I * x}, "must be a number"),
        ({x: y}, "unknown name 'y'"),
        ({x: sympy.Symbol("x + 1")}, "cannot name"),
        ({x: sympy.Piecewise((1, x > 0))}, "last piece"),
        ({x: 1, "x": 2}, "twice"),
        ({x + 1: 1}, "a symbol or a name"),
        ([x], "must be a mapping"),
    ],
)
def test_what_sympy_has_and_a_model_has_not_is_refused(equations, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model.from_sympy(equations)


@pytest.mark.parametrize("method", [bk.Model.from_scipy, bk.Model.from_sympy])
def test_the_examples_run(method):
    test = doctest.DocTestParser().get_doctest(method.__doc__, {"bk": bk, "np": np}, "", None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed
