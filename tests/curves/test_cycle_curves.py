"""Points of codimension two on curves of cycles, in models that are solved in polar coordinates."""

import numpy as np
import pytest

import bifkit as bk

# s = x² + y² and q = u² + v². The cycle s = 1 has a torus point at m = 0, whose cubic coefficient
# is d + k c. The clock changes no bifurcation, but brings every term into the normal form.
TORUS = bk.Model(
    {
        "x": "clock*(g*x - y)",
        "y": "clock*(g*y + x)",
        "u": "clock*(h*u - w*v)",
        "v": "clock*(h*v + w*u)",
    },
    {"m": -0.05, "d": -1.0, "k": 0.4, "c": 0.5, "w": 0.15},
    definitions={
        "s": "x^2 + y^2",
        "q": "u^2 + v^2",
        "g": "(1 - s + c*q)/4",
        "h": "m + k*(s - 1) + d*q",
        "clock": "1 + 0.2*x + 0.3*u + 0.5*q",
    },
    start=[1, 0, 0.01, 0],
)


def through(model, code, over, **more):
    name, ends = next(iter(over.items()))
    branch = bk.continuation(model, {name: ends}, follow="cycle")
    return bk.continuation(model, over, bk.point(branch, code), **more)


def values(result, code, name):
    return sorted(bk.special_points(result).query("type == @code")[name])


@pytest.mark.parametrize(("top", "expected"), [(0.5, [-0.2]), (-0.201, [])])
def test_a_chenciner_point(top, expected):
    result = through(TORUS, "NS1", {"m": (-0.1, 0.1), "d": (-1.2, top)})
    assert values(result, "CH", "d") == pytest.approx(expected, abs=1e-6)
    beyond = result.parameters.sel(parameter="d") + 0.2
    assert (result.lyapunov_coefficient * beyond > -1e-10).all()


def test_resonances_on_a_torus_curve():
    result = through(TORUS, "NS1", {"m": (-0.1, 0.1), "w": (0.1, 0.4)})
    assert bk.special_points(result).sort_values("w").type.tolist() == ["R4", "R3"]
    assert values(result, "R4", "w") + values(result, "R3", "w") == pytest.approx([1 / 4, 1 / 3])


@pytest.mark.parametrize(("low", "expected"), [(-3.6, [-3]), (-2.99, [])])
def test_a_cusp_of_cycles(low, expected):
    model = bk.Model(
        {"x": "g*x - y", "y": "x + g*y"},
        {"a": 0.55, "b": -2.5},
        definitions={"s": "x^2 + y^2", "g": "a + b*s + 3*s^2 - s^3"},
        start=[1.5, 0],
    )
    result = through(model, "LPC1", {"a": (0.2, 1.5), "b": (low, -2.4)})
    assert values(result, "CPC", "b") == pytest.approx(expected, abs=1e-8)


def test_a_fold_grows_from_a_generalised_doubling():
    """The (u, v) plane makes half a turn in each period."""
    model = bk.Model(
        {
            "x": "g*x - 2*y",
            "y": "2*x + g*y",
            "u": "(a - m)*u - v + x*u + y*v",
            "v": "u + (a - m)*v + y*u - x*v",
        },
        {"mu": -0.9, "a": -1.25},
        definitions={"s": "x^2 + y^2", "m": "u^2 + v^2", "g": "mu + 2*s - s^2 + m"},
        start=[1.2, 0, 0.01, 0],
    )
    over = {"mu": (-1.3, -0.5), "a": (-1.3, -0.75)}
    result = through(model, "PD1", over)
    assert values(result, "LPPD", "a") == pytest.approx([-1], abs=1e-7)
    assert values(result, "GPD", "a") == pytest.approx([-1.1071598717], abs=1e-7)
    grown = bk.continuation(model, over, bk.point(result, "GPD1"), marks={"a": [-0.8]})
    table = bk.special_points(grown)
    assert table.query("kind == 'LPC'").mu.values == pytest.approx([-1.2561728852], abs=1e-8)


def test_a_curve_of_symmetry_breaking():
    """On the unit circle, z grows at the mean rate a + b²/2."""
    model = bk.Model(
        {"x": "g*x - y", "y": "x + g*y", "z": "z*(a + b^2*x^2) - z^3"},
        {"a": -0.5, "b": 0.5},
        definitions={"g": "1 - x^2 - y^2 + z^2"},
        start=[1, 0, -0.01],
    )
    result = through(model, "BPC1", {"a": (-0.6, 0.1), "b": (0.2, 1)})
    a, b = result.parameters.values.T
    assert np.ptp(b) == pytest.approx(0.8)
    assert a == pytest.approx(-(b**2) / 2, abs=1e-7)


MACKEY_GLASS = bk.Model(
    {"x": "2*x(t - tau)/(1 + x(t - tau)^n) - x"}, {"n": 6.5, "tau": 2}, start=[0.9]
)


def test_a_doubling_of_a_delay_equation():
    """Its coefficient predicts the size of the doubled cycle, and it lies on a curve."""
    marks, over = {"n": [7.4]}, {"n": (6.4, 7.5)}
    single = bk.continuation(MACKEY_GLASS, over, follow="cycle", marks=marks)
    point = bk.point(single, "PD1")
    doubled = bk.point(bk.continuation(MACKEY_GLASS, over, point, marks=marks), "UZ1")
    first, second = np.interp(
        np.linspace(0, float(doubled.period), 4000, endpoint=False),
        doubled.time,
        doubled.orbit[:, 0],
    ).reshape(2, -1)
    growth = bk.point(single, "UZ1").log_multipliers.max().item()
    assert point.detail == "supercritical"
    assert float(point.lyapunov_coefficient) * np.mean((first - second) ** 2) / 4 == pytest.approx(
        -growth, rel=0.02
    )
    curve = bk.continuation(
        MACKEY_GLASS, {"n": (7, 8.5), "tau": (1.65, 2.05)}, point, marks={"tau": [1.7]}
    )
    assert values(curve, "UZ", "n") == pytest.approx([8.053947411], rel=1e-7)


@pytest.mark.parametrize("a", [-1.295, -1.28, -1.215, -1.192, -1.14])
def test_a_doubled_branch_that_starts_almost_upright_has_no_branch_point(a):
    """With x + iy = r exp(2it) and u + iv = p exp(it): r' = r (m + 2r² - r⁴ + p²) and
    p' = p (a + r - p²). The doubled cycles begin at m = a⁴ - 2a², and never turn for these a."""
    equations = {
        "x": "g*x - 2*y",
        "y": "2*x + g*y",
        "u": "(a - q)*u - v + x*u + y*v",
        "v": "u + (a - q)*v + y*u - x*v",
    }
    definitions = {"s": "x^2 + y^2", "q": "u^2 + v^2", "g": "m + 2*s - s^2 + q"}
    domain = dict.fromkeys(equations, (-2, 2))
    model = bk.Model(equations, {"m": -0.5, "a": a}, definitions=definitions, domain=domain)
    result = bk.diagram(model, {"m": (-1.5, 0.2)})
    found = dict(bk.special_points(result)["m"])
    assert found == pytest.approx({"HB1": 0, "LPC1": -1, "PD1": a**4 - 2 * a**2}, abs=1e-7)
    assert result.branch.max() == 2


@pytest.mark.parametrize("start", [0.3, -0.3])
@pytest.mark.parametrize(("crowding", "count"), [("z", 2), ("z^2", 3)])
def test_a_branch_of_cycles_through_an_invariant_face_is_there_once(crowding, count, start):
    """Its positive half may also be followed in logarithms."""
    equations = {"x": "g*x - y", "y": "x + g*y", "z": f"(m + 0.4*y - {crowding})*z"}
    model = bk.Model(
        equations,
        {"m": 0},
        definitions={"g": "1 - x^2 - y^2 + 0.3*z^2"},
        domain=dict.fromkeys(equations, (-2, 2)),
        start=[1, 0, start],
    )
    result = bk.diagram(model, {"m": (-1, 1)}, marks={"m": [0.3]})
    assert ((result.type == "UZ") & (result.kind == "cycle")).sum() == count
    assert values(result, "BPC", "m") == pytest.approx([0], abs=1e-8)


@pytest.mark.parametrize(
    ("host", "over"),
    [
        ({"x": "y", "y": "(a - x^2)*y - x"}, (-0.5, 2)),
        ({"x": "1 - (a + 1)*x + x^2*y - 0.1*w*x", "y": "a*x - x^2*y"}, (1.5, 3)),
    ],
)
def test_an_invader_of_an_oscillator_has_one_branch_on_both_sides_of_its_face(host, over):
    equations, domain = host | {"w": "w*(0.2*x^2 - 0.24 - w)"}, {"w": (-1, 2)}
    model = bk.Model(equations, {"a": 0}, domain=domain | dict.fromkeys("xy", (-8, 8)))
    result = bk.diagram(model, {"a": over})
    assert len(np.unique(result.branch[result.kind == "cycle"])) == 2
    assert len(values(result, "BPC", "a")) == 1


@pytest.mark.parametrize("cubic", [1e-6, 2.5e-6, 1.6e-5, 6.3e-5])
def test_both_halves_of_a_weak_pitchfork_of_cycles_are_followed(cubic):
    """The mean of y over the cycle in the plane z = 0 is zero, so it loses stability at m = 0."""
    equations = {"x": "g*x - w*y", "y": "w*x + g*y", "z": "(m + 0.4*y - c*z^2)*z"}
    definitions = {"g": "1 - x^2 - y^2 + 0.3*z^2", "w": "1 + 0.2*x"}
    domain = dict.fromkeys(equations, (-2, 2))
    model = bk.Model(equations, {"m": 0, "c": cubic}, definitions=definitions, domain=domain)
    result = bk.diagram(model, {"m": (-1, 1)}, marks={"m": [1e-3]})
    assert values(result, "BPC", "m") == pytest.approx([0], abs=1e-8)
    low, none, high = np.sort(result.states[(result.type == "UZ") & (result.kind == "cycle"), 2])
    assert none == 0 and low < -0.1 and high > 0.1
