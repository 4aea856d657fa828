"""Dulac's criterion: what is proved, what is refuted, and what must never be proved."""

import importlib
import pickle
import tomllib
from pathlib import Path
from unittest import mock

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

TABLE = tomllib.loads((Path(__file__).parents[2] / "studies/osuna2025_table.toml").read_text())
FAILING = {
    "wolin_lawlor_1984_b": "refuted",
    "tonkyn_1986": "refuted",
    "hernandez_1998_b": "undecided",
    "holland_2002": "refuted",
}
PROOFS = ("proved", "proved in domain")
MODULE = importlib.import_module("bifkit._analysis.dulac")
X, Y = sympy.symbols("x y")


def planar(f, g, box=None, **parameters):
    return bk.Model({"x": f, "y": g}, parameters, domain=box and {"x": box, "y": box})


def with_divergence(text, box=None, **parameters):
    """With h = 1, the divergence is `text`, which must not depend on y."""
    return planar("1", f"y*({text})", box, **parameters)


def assert_refutes(model, result):
    """Central differences of h f have opposite signs at the two points."""
    h = sympy.lambdify((X, Y), result.h.subs(dict(model.parameters)))

    def flux(x, y):
        return h(x, y) * model._field.evaluate([x, y], None, 0.0, model._values)

    assert result.verdict == "refuted"
    for sign, point in zip((1, -1), result.counterexample, strict=True):
        x, y, more, less = point["x"], point["y"], 1 + 1e-6, 1 - 1e-6
        along_x = (flux(x * more, y) - flux(x * less, y))[0] / x
        assert sign * (along_x + (flux(x, y * more) - flux(x, y * less))[1] / y) > 0


@pytest.mark.parametrize("letter", "abcdef")
def test_the_examples_are_proved_for_all_parameters(letter):
    result = bk.dulac(bk.example(f"osuna2025-{letter}"))
    assert (result.verdict, result.for_all_positive_parameters) == ("proved", True)
    assert result.h == (X * Y) ** (-2 if letter in "ef" else -1)


def test_the_divergence_is_that_of_h_f():
    result = bk.dulac(planar("x*(r - x + y)", "y*(r - 2*y + x)", r=1), "1/(x*y)")
    assert sympy.simplify(result.divergence + 1 / Y + 2 / X) == 0
    assert pickle.loads(pickle.dumps(result)) == result
    assert repr(result).startswith("proved: no cycle")


def test_the_table_has_thirty_sound_rows():
    assert len(TABLE) == 34
    assert {name for name, row in TABLE.items() if not row["holds"]} == set(FAILING)


@pytest.mark.parametrize("name", TABLE)
def test_each_row_of_the_table(name):
    model = bk.Model(TABLE[name]["equations"], TABLE[name]["parameters"])
    result = bk.dulac(model, TABLE[name]["h"])
    assert result.verdict == FAILING.get(name, "proved")
    assert result.for_all_positive_parameters == (name not in FAILING)
    if result.verdict == "refuted":
        assert_refutes(model, result)


def test_the_counterexamples_to_theorem_3_3_are_refuted():
    sign = planar("x*(1 - x/10)*x^2/(1 + x^2) + x*y/100", "y*(1 - y/10)*y^2/(1 + y^2) + y*x/100")
    cycle = planar("-x^3 + 4/(1 + y^4)*x^8/(1 + x^8)", "0.52*(-y^3 + x^2*y)")
    for model in (sign, cycle):
        assert_refutes(model, bk.dulac(model, "1/(x^2*y^2)"))


WITH_CYCLES = {
    "theorem": planar("-x^3 + 4/(1 + y^4)*x^8/(1 + x^8)", "0.52*(-y^3 + x^2*y)", (0.5, 2)),
    "song": bk.example("song2025"),
    "centre": planar("x*(1 - y)", "y*(x - 1)", (0.5, 2)),
    "van der Pol": planar("y", "(1 - x^2)*y - x", (-4, 4)),
}
# Some of these have a divergence of one sign, but for a pole or a jump.
TRICKS = ["1/(x - 1)", "1/(y - 1)", "1/(x*y*(y - 1))", "abs(x - 1)/(x - 1)", "log(x - 1)", "0"]


@pytest.mark.parametrize("h", [None, "1", "1/(x*y)", "1/(x*y)^2", "exp(-x)/y", *TRICKS])
@pytest.mark.parametrize("name", WITH_CYCLES)
def test_nothing_is_proved_where_there_is_a_cycle(name, h):
    assert bk.dulac(WITH_CYCLES[name], h).verdict not in PROOFS


def test_a_singular_h_proves_nothing():
    """Off the centre of the circular cycle, this h gives the divergence -2."""
    s = "((x - 2)^2 + (y - 2)^2)"
    model = planar(f"(x - 2)*(1 - {s}) - (y - 2)", f"(y - 2)*(1 - {s}) + (x - 2)", (0.3, 4))
    assert bk.dulac(model, f"1/{s}").verdict == "undecided"


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 40), st.integers(1, 8), st.integers(-3, 2), st.integers(-3, 2))
def test_a_planted_cycle_of_any_size_is_never_excluded(centre, smallness, a, b):
    u, v = f"(x - {centre})", "(y - 1)"
    growth = f"(1e-{2 * smallness} - {u}^2 - {v}^2)"
    model = planar(f"{u}*{growth} - {v}", f"{v}*{growth} + {u}", (0.5, 50))
    # Around the smallest cycles, the intervals are halved for as long as they are allowed.
    with mock.patch.object(MODULE, "TIME_LIMIT", 2.0):
        assert bk.dulac(model, f"x^({a})*y^({b})").verdict not in PROOFS


def test_zero_divergence_is_no_proof():
    result = bk.dulac(WITH_CYCLES["centre"], "1/(x*y)")
    assert result.verdict == "undecided"
    assert "zero" in result.reason


@pytest.mark.parametrize(
    ("divergence", "box", "verdict"),
    [
        ("x^2 - x + 1", None, "proved"),
        ("(x - 1)^2", None, "proved"),
        ("exp(x) - 1 - x", None, "proved"),
        ("2 + sin(x)", None, "proved"),
        ("x - 3", (0, 2), "proved in domain"),
        ("x - 3", (0, 4), "refuted"),
        ("cos(x) + x^2/4 - 0.5", (-1, 1), "proved in domain"),
    ],
)
def test_each_kind_of_argument(divergence, box, verdict):
    assert bk.dulac(with_divergence(divergence, box), "1").verdict == verdict


@pytest.mark.parametrize("divergence", ["(x - 1.2345)^2 - 1e-40", "1 - 1e-30*x", "x - 1e-30"])
def test_a_change_of_sign_that_samples_miss_is_not_proved(divergence):
    assert bk.dulac(with_divergence(divergence), "1").verdict not in PROOFS


def test_a_proof_says_whether_it_needs_the_parameter_values():
    result = bk.dulac(with_divergence("(a - 1)*x", a=2), "1")
    assert (result.verdict, result.for_all_positive_parameters) == ("proved", False)
    assert bk.dulac(with_divergence("1 + a*x", a=-1), "1").verdict == "refuted"


def test_the_search_finds_unusual_exponents():
    """With h = x^4/y^5 the sines come from a Hamiltonian. With any other, they change the sign."""
    f, g = "x*(-4*sin(x*y) + x*y*cos(x*y)) - x/1000", "-y*(5*sin(x*y) + x*y*cos(x*y))"
    result = bk.dulac(planar(f, g))
    assert (result.verdict, result.h) == ("proved", X**4 / Y**5)


def test_a_narrow_change_of_sign_is_found():
    model = with_divergence("(x - 1.2345)^2 - 1e-12")
    assert bk.dulac(model, "1").counterexample[1]["x"] == pytest.approx(1.2345, abs=1e-6)


def test_the_time_limit_gives_undecided(monkeypatch):
    monkeypatch.setattr(MODULE, "TIME_LIMIT", 1e-6)
    result = bk.dulac(bk.example("osuna2025-f"))
    assert result.verdict == "undecided"
    assert "time limit" in result.reason


@pytest.mark.parametrize(
    ("model", "h", "words"),
    [
        ("song2025", None, "needs a bifkit.Model"),
        (bk.example("lorenz"), None, "planar"),
        (bk.example("lakkies"), None, "delays"),
        (bk.example("diaz-marin"), None, "time"),
        (bk.Model.from_function(lambda u, p: -u, ["x", "y"]), None, "as text"),
        (WITH_CYCLES["song"], "1/z", "'z'"),
        (WITH_CYCLES["song"], "x*t", "time"),
        (WITH_CYCLES["song"], "__import__('os')", "in h"),
        (WITH_CYCLES["song"], ["x"], "h"),
    ],
)
def test_bad_input_names_its_cause(model, h, words):
    with pytest.raises(bk.BifkitError, match=words):
        bk.dulac(model, h)
