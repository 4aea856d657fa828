"""Models with no domain, in any units. Values are closed forms."""

import json

import numpy as np
import pytest
from cells import stable_at
from classics import assert_points, places
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

# Their units are parameters, so that rescaling compiles nothing.
ENRICHMENT = {
    "N": "N*rate*(1 - N/(a*K) - P/b/(1 + N/a))",
    "P": "P*rate*(N/a/(1 + N/a) - 0.4)",
}
FITZHUGH = {"N": "a*rate*(N/a - (N/a)^3/3 - P/b + K)", "P": "b*rate*0.08*(N/a + 0.7 - 0.8*P/b)"}
SWITCH = {"N": "a*rate*(0.02 + K*(P/b)^2/(1 + (P/b)^2) - N/a)", "P": "b*rate*(N/a - P/b)"}
CASES = {
    "populations": (ENRICHMENT, (0.2, 5), 4.0, (0.5, 0.5)),
    "voltages": (FITZHUGH, (0, 2), 0.8, (-1.0, 0.0)),
    "concentrations": (SWITCH, (1, 5), 2.5, (0.0, 0.01)),
}


def in_units(name, a, b, rate):
    equations, ends, mark, start = CASES[name]
    parameters = {"K": 1.0, "a": a, "b": b, "rate": rate}
    model = bk.Model(equations, parameters, start=np.multiply(start, (a, b)))
    result = bk.diagram(model, {"K": ends}, marks={"K": [mark]})
    points = {code: places(result, code) for code in set(result["type"].values) - {"", "UZ"}}
    rests = np.sort(stable_at(result, "equilibrium", "K", mark).states.values / (a, b), axis=0)
    cycles = stable_at(result, "cycle", "K", mark)
    return points, rests, cycles.period.values * rate, cycles.states_max.values / (a, b)


@pytest.mark.parametrize("name", CASES)
def test_units_of_states_and_time_change_nothing(name):
    plain = in_units(name, 1.0, 1.0, 1.0)
    assert plain[0] and len(plain[1]) + len(plain[2])

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.lists(st.sampled_from([-9, 9]) | st.floats(-9, 9), min_size=3, max_size=3))
    def check(decades):
        scaled = in_units(name, *(10.0 ** np.array(decades)))
        assert scaled[0].keys() == plain[0].keys()
        for code, values in plain[0].items():
            np.testing.assert_allclose(scaled[0][code], values, 1e-7, err_msg=code)
        for ours, theirs in zip(scaled[1:], plain[1:], strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-5)

    check()


@pytest.mark.parametrize("start", [(10, 1), None])
@pytest.mark.parametrize("size", [1e9, 1e-9])
def test_a_start_of_another_size_finds_the_states(start, size):
    start = start and np.multiply(start, min(size, 1) / 100)
    model = bk.Model(ENRICHMENT, {"K": 1, "a": size, "b": size, "rate": 1}, start=start)
    assert_points(bk.diagram(model, {"K": (0.2, 5)}), 1e-9, BP=[2 / 3], HB=[7 / 3])


def test_one_cell_finds_the_escaped_tumour():
    # Kuznetsov, Makalkin, Taylor and Perelson's model. The values are by Brent's method.
    model = bk.Model(
        {
            "E": "s + 0.1245*E*T/(2.019e7 + T) - 3.422e-10*E*T - 0.0412*E",
            "T": "0.18*T*(1 - 2e-9*T) - 1.101e-7*E*T",
        },
        {"s": 13000},
        start=[1, 1],
    )
    result = bk.diagram(model, {"s": (1e3, 1e5)}, marks={"s": [13000]})
    assert_points(result, 1e-4, LP=[21290.46599], BP=[0.18 * 0.0412 / 1.101e-7])
    tumours = np.sort(stable_at(result, "equilibrium", "s", 13000).states.sel(state="T"))
    np.testing.assert_allclose(tumours, [8186382, 447025800], 1e-6)
    assert bk.equilibria(model).states.sel(state="T").max() == pytest.approx(447025800, 1e-6)


def test_a_concentration_stays_positive_beside_a_voltage():
    # c = -1 - √(1 + s) is a root too, and no concentration.
    model = bk.Model({"c": "s - 2*c - c^2", "v": "-60 + c - v"}, {"s": 1}, start=[1, -60])
    result = bk.diagram(model, {"s": (0.5, 3)})
    s = result.parameters.values[:, 0]
    np.testing.assert_allclose(result.states.sel(state="c"), np.sqrt(1 + s) - 1, 1e-9)
    assert json.loads(result.attrs["domain"])["c"][0] == 0


def test_a_wall_that_is_an_accident_of_the_range_hides_nothing():
    model = bk.Model({"x": "mu + x - x^3", "y": "x - y"}, {"mu": 1}, start=[1, 1])
    assert_points(bk.diagram(model, {"mu": (0.1, 1)}), 1e-10, LP=[2 / 27**0.5])


def test_a_cycle_far_outside_the_first_box_widens_it():
    # The origin attracts all within the radius 1, and a cycle lies at the radius 30.
    model = bk.Model(
        {"x": "g*x - y", "y": "g*y + x"},
        {"k": 1},
        definitions={"r2": "x^2 + y^2", "g": "k*(r2 - 1)*(900 - r2)/(900 + r2^2)"},
        start=[0.9, 0],
    )
    result = bk.diagram(model, {"k": (0.5, 1)}, marks={"k": [0.7]})
    assert stable_at(result, "cycle", "k", 0.7).states_max[0, 0] == pytest.approx(30, 1e-6)
    assert json.loads(result.attrs["domain"])["x"][1] > 30


@pytest.mark.parametrize("total", [1.0, 300.0])
def test_nothing_is_shown_beyond_the_pole_of_a_saturating_rate(total):
    """Goldbeter and Koshland's switch has a second root, with more than all of the protein."""
    rate = "v*(T - x)/(0.01*T + T - x) - x/(0.01*T + x)"
    model = bk.Model({"x": rate, "y": "x - y"}, {"v": 0.5, "T": total}, start=[0.1, 0.1])
    result = bk.diagram(model, {"v": (0.2, 3)}, marks={"v": [1.0]})
    assert result.states.sel(state="x").max() < total
    np.testing.assert_allclose(bk.special_points(result)["x"], [total / 2])
    assert bk.equilibria(model.with_parameters(v=2)).sizes["point"] == 1


def test_a_stiff_pathway_that_starts_empty_is_not_taken_to_escape():
    """The last of the chain outgrows its first scale by many decades, within the fast transient."""
    equations = {"a": "1000*b - 1e6*a", "b": "s + 1e6*a - 1001*b", "c": "b - c", "d": "c - d"}
    equations |= {"e": "d - 0.5*e"}
    model = bk.Model(equations, {"s": 1.0}, start={"a": 0, "b": 0.75, "c": 0, "d": 0, "e": 0})
    result = bk.diagram(model, {"s": (0.5, 2)}, marks={"s": [1.0]})
    np.testing.assert_allclose(bk.special_points(result)[list("abcde")], [[1e-3, 1, 1, 1, 2]])
    assert set(result.witness_kind.values) == {"equilibrium"}
