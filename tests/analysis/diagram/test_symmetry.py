"""Mirror images, repeated orbits, and multiple or neutral eigenvalues. Values are closed forms."""

import numpy as np
import pytest
from cells import stable_at
from classics import assert_points, branch_count, of_kind, places, values_of

import bifkit as bk


def ring(size):
    names = [f"u{k}" for k in range(size)]
    equations = {
        name: f"r*{name} - {name}^3 + 0.1*({names[k - 1]} + {names[(k + 1) % size]} - 2*{name})"
        for k, name in enumerate(names)
    }
    return bk.Model(equations, {"r": 0.2}, domain=dict.fromkeys(names, (-1, 1)))


@pytest.mark.parametrize(("size", "beyond", "count"), [(5, 0.22, 23), (7, 0.11, 31)])
def test_a_ring_has_one_ray_for_each_mirror_line_at_its_double_point(size, beyond, count):
    result = bk.diagram(ring(size), {"r": (-0.1, 1.1 * beyond)}, marks={"r": [beyond]})
    assert_points(result, 1e-8, BP=[0, 0.2 * (1 - np.cos(2 * np.pi / size))])
    assert len(places(result, "UZ")) == count == 3 + 4 * size
    assert stable_at(result, "equilibrium", "r", beyond).sizes["point"] == 2
    assert set(result.stability.values).isdisjoint({"stable focus", "unstable focus"})


def test_waves_that_go_opposite_ways_are_two_cycles():
    equations = {}
    for k in range(3):
        x, y, growth = f"x{k}", f"y{k}", f"(mu - x{k}^2 - y{k}^2)"
        equations[x] = f"{growth}*{x} - {y} - 0.1*(x0 + x1 + x2 - 3*{x})"
        equations[y] = f"{growth}*{y} + {x} - 0.1*(y0 + y1 + y2 - 3*{y})"
    model = bk.Model(equations, {"mu": 1}, domain=dict.fromkeys(equations, (-2, 2)))
    waves = stable_at(bk.diagram(model, {"mu": (0.5, 2)}, marks={"mu": [1]}), "cycle", "mu", 1)
    z = waves.states.values[:, ::2] + 1j * waves.states.values[:, 1::2]
    lags = np.sort(np.angle(z[:, 1] / z[:, 0]))
    np.testing.assert_allclose(lags, [-2 * np.pi / 3, 2 * np.pi / 3], 1e-6)


def test_forced_responses_half_a_period_apart_are_two_and_each_is_at_its_least_period():
    # The forcing repeats after π, so a declared period of 2π holds both phases of the subharmonic.
    equations = {"x": "v", "v": "-(0.05 + 0.3*x^2)*v - (1 + h*cos(2*t))*x"}
    for period, count in (("pi", 1), ("2*pi", 2)):
        model = bk.Model(equations, {"h": 0.2}, period=period, domain=dict.fromkeys("xv", (-2, 2)))
        result = bk.diagram(model, {"h": (0.15, 0.3)}, marks={"h": [0.2]})
        stable = stable_at(result, "cycle", "h", 0.2)
        np.testing.assert_allclose(stable.period, [2 * np.pi] * count, 1e-9)
        assert branch_count(result, "cycle") == 1 + count


@pytest.mark.parametrize(("force", "place"), [("-k*x - x^3", 0), ("(0.25 - k)*x - x^2", 0.25)])
def test_a_centre_that_turns_into_a_saddle_has_a_label(force, place):
    model = bk.Model({"x": "v", "v": force}, {"k": 1}, domain=dict.fromkeys("xv", (-2, 2)))
    assert_points(bk.diagram(model, {"k": (-1, 1)}), 1e-7, BP=[place])


def test_the_fold_of_a_doubled_cycle_is_followed_in_two_parameters():
    model = bk.Model(
        {"x": "v", "v": "-(0.01 + 0.3*x^2)*v - (1 + h*cos(w*t))*x - x^3"},
        {"w": 2, "h": 0.04},
        period="2*pi/w",
        domain=dict.fromkeys("xv", (-1, 1)),
    )
    over, options = {"w": (1.9, 2.2), "h": (0.005, 0.06)}, bk.Options(slices=2)
    result = bk.diagram(model, over, marks={"h": [0.04]}, options=options)
    # By shooting in SciPy's DOP853.
    assert places(of_kind(result, "LPC"), "UZ", "w") == pytest.approx([2.0906785], 1e-6)
    assert values_of(of_kind(result, "LPC"), "h").max() == 0.06


@pytest.mark.parametrize("cubic", np.geomspace(1e-6, 1e-5, 6).tolist())
def test_a_pitchfork_that_is_almost_upright_has_no_fold(cubic):
    """On its branch m = c z², and the eigenvalue -2m is smaller than Newton's last step."""
    equations = {"x": "x - y", "y": "x + y", "z": "(m - c*z^2)*z"}
    model = bk.Model(equations, {"m": 0, "c": cubic}, domain=dict.fromkeys("xyz", (-2, 2)))
    result = bk.diagram(model, {"m": (-1, 1)}, cycles=False)
    assert list(bk.special_points(result)["type"]) == ["BP"]


@pytest.mark.parametrize(
    ("rate", "period", "span", "mark", "exact"),
    [
        ("-0.11078614*y + 1.76673776*cos(a*t)", "2*pi/a", (0.8, 3), 0.86, 0.88059476),
        ("-0.2*y + a*cos(t)", "2*pi", (1, 8), 3.0, 2.71579848),
    ],
)
def test_the_symmetric_cycles_are_found_from_the_tip_of_a_pitchfork(
    rate, period, span, mark, exact
):
    """Duffing's Jacobian does not depend on the forcing. The values are from shooting."""
    model = bk.Model({"x": "y", "y": f"{rate} - x - x^3"}, {"a": 1}, period=period)
    result = bk.diagram(model, {"a": span}, marks={"a": [mark]})
    assert bk.special_points(result).loc["BPC1", "a"] == pytest.approx(exact, abs=1e-7)
    assert sorted(result.unstable.values[result.type == "UZ"]) == [0, 0, 1]
