"""Small models of the kinds that defeat continuation. Values are closed forms or from mpmath."""

import jax.numpy as jnp
import numpy as np
import pytest
from classics import BAUTIN, REACTION, assert_points, branch_count, of_kind, places, values_of
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

# Its units are parameters, so that rescaling compiles nothing. K is in units of `range`.
PREY = "N*rate*(1 - N/(prey*K/range) - Q/predator/(1 + N/prey))"
PREDATOR = "Q*rate*(N/prey/(1 + N/prey) - 0.4)"


def test_four_special_points_within_a_hundredth_of_the_range():
    result = bk.diagram(REACTION.with_parameters(B=7.06, beta=0.74), {"D": (0.05, 0.3)})
    assert_points(result, 1e-7, LP=[0.13120135, 0.1318027], HB=[0.13155129, 0.13250236])
    assert branch_count(result, "cycle") == 1


def test_branches_on_faces_and_no_hopf_point_at_a_neutral_saddle():
    model = bk.Model(
        {"M": "0.1*M*C - g*M/(1-C) + 0.8*M*(1-M-C)", "C": "(1-M-C)*C - 0.44*C - 0.1*M*C"},
        {"g": 0.01},
        domain={"M": (0, 1), "C": (0, 0.95)},
    )
    assert_points(bk.diagram(model, {"g": (0.01, 1)}), 1e-8, BP=[0.17952, 0.39272727, 0.8])


@pytest.mark.parametrize(("centre", "radius"), [(0.37, 0.01), (0.5, 0.4), (0.912, 0.002)])
def test_an_isola_is_gone_round_once(centre, radius):
    parameters = {"q": 0, "c": centre, "r": radius}
    model = bk.Model(
        {"x": "(x - 3)*(r^2 - (x - 1)^2 - (q - c)^2)"}, parameters, domain={"x": (0, 4)}
    )
    result = bk.diagram(model, {"q": (0, 1)})
    assert_points(result, 1e-10, LP=[centre - radius, centre + radius])
    assert list(result.stop.values).count("closed") == 2


def test_two_hopf_points_within_one_step():
    result = bk.diagram(BAUTIN.with_parameters(s=1, shift=2.5e-5), {"mu": (-1, 1)})
    assert_points(result, 1e-10, HB=[-0.005, 0.005])
    assert branch_count(result, "cycle") == 1


def test_a_hopf_point_on_the_end_of_the_range_gives_its_cycles():
    result = bk.diagram(BAUTIN, {"mu": (0, 1)})
    assert_points(result, 1e-12, HB=[0])
    assert sorted(values_of(of_kind(result, "cycle"), "mu")[[0, -1]]) == pytest.approx([0, 1])


def test_a_cycle_from_no_hopf_point_ends_on_a_fold():
    result = bk.diagram(BAUTIN.with_parameters(mu=1, b=0, k=1), {"omega": (0.5, 1.5)})
    assert_points(result, 1e-9, LP=[1], SNIC=[1])
    cycles = of_kind(result, "cycle")
    omega = values_of(cycles, "omega")
    np.testing.assert_allclose(
        cycles.period[omega > 1.001], 2 * np.pi / np.sqrt(omega[omega > 1.001] ** 2 - 1), 1e-7
    )


def test_a_conserved_total_is_taken_from_the_start():
    model = bk.Model(
        {"K": "1 - d*K", "X": "-2*K*X + 5*Xp", "Xp": "2*K*X - 5*Xp"},
        {"d": 0.5},
        domain={"K": (0, 20), "X": (0, 1), "Xp": (0, 1)},
        start=[1, 1, 0],
    )
    result = bk.diagram(model, {"d": (0.1, 10)}, cycles=False)
    assert_points(result, 0)
    np.testing.assert_allclose(result.states.sel(state="Xp"), 2 / (2 + 5 * values_of(result, "d")))
    assert set(result.stability.values) == {"stable node"}


def test_equilibria_on_a_kink_have_no_stability():
    model = bk.Model(
        {"x": "y - x", "y": "-x*z + 0.1*abs(z)", "z": "x*y - a"},
        {"a": 5},
        domain=dict.fromkeys("xyz", (-10, 10)),
    )
    with pytest.warns(bk.BifkitWarning, match="kink"):
        result = bk.diagram(model, {"a": (4.7, 6)}, cycles=False)
    assert_points(result, 0)
    assert set(result.unstable.values) == {-1} and set(result.stability.values) == {"undefined"}


def test_a_removable_singularity_does_not_stop_a_branch():
    model = bk.Model({"v": "q - v/(1 - exp(-v))"}, {"q": 1}, domain={"v": (-5, 5)})
    result = bk.diagram(model, {"q": (0.5, 1.5)}, marks={"q": [1]})
    assert abs(float(bk.point(result, "UZ1").states[0])) < 1e-12
    assert float(bk.point(result, "UZ1").eigenvalues_real[0]) == pytest.approx(-0.5)
    assert sorted(values_of(result, "q")[[0, -1]]) == [0.5, 1.5]


def test_populations_beyond_the_square_root_of_the_largest_number():
    model = bk.example("moore2018").with_parameters(theta=1.01, beta=100)
    result = bk.equilibria(model.replace(domain=dict.fromkeys(model.states, (1e-3, 1e200))))
    np.testing.assert_allclose(result.states, [[50.0**100] * 2], 1e-9)
    saturating = bk.Model(
        {"N": "N*(4 - 2*N^0.01 + 100*N/(1 + N))"}, domain={"N": (1, 1e200)}, log=["N"]
    )
    np.testing.assert_allclose(bk.equilibria(saturating).states, [[52.0**100]], 1e-9)


@pytest.mark.parametrize("as_text", [True, False])
def test_a_sweep_differentiates_quotients_of_huge_populations(as_text):
    settings = {"domain": {"N": (1, 1e200)}, "log": ["N"]}
    if as_text:
        model = bk.Model({"N": "N*(4 - 2*N^0.01 + b*N/(1 + N))"}, {"b": 100}, **settings)
    else:
        model = bk.Model.from_function(
            lambda u, p: u * (4 - 2 * u**0.01 + p.b * u / (1 + u)), ["N"], {"b": 100}, **settings
        )
    benefits = np.array([10.0, 70.0, 100.0])
    census = bk.sweep(model, {"b": benefits})
    assert census.stable.values.tolist() == [1, 1, 1]
    np.testing.assert_allclose(census.states.squeeze(), (2 + benefits / 2) ** 100, 1e-9)


def test_a_function_of_400_states():
    size = 400

    def field(u, p):
        return (size + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + p.growth * u - u**3

    model = bk.Model.from_function(field, [f"u{k}" for k in range(size)], {"growth": 5.0})
    result = bk.continuation(
        model, {"growth": (5, 15)}, np.zeros(size), options=bk.Options(max_step=0.2)
    )
    assert_points(result, 1e-7, BP=[(2 * (size + 1) * np.sin(np.pi / (2 * size + 2))) ** 2])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1e-6, 1.0, 1e6]), min_size=4, max_size=4), st.booleans())
def test_units_and_the_order_of_states_change_nothing(units, reordered):
    prey, predator, rate, unit = units
    equations = {"Q": PREDATOR, "N": PREY} if reordered else {"N": PREY, "Q": PREDATOR}
    parameters = {"K": unit, "prey": prey, "predator": predator, "rate": rate, "range": unit}
    model = bk.Model(equations, parameters, domain={"N": (0, 10 * prey), "Q": (0, 10 * predator)})
    result = bk.diagram(model, {"K": (0.2 * unit, 5 * unit)}, marks={"K": [4 * unit]})
    assert_points(result, 1e-9 * unit, BP=[2 / 3 * unit], HB=[7 / 3 * unit])
    assert set(result.detail.values[np.isin(result["type"], ["BP", "HB"])]) == {
        "transcritical",
        "supercritical",
    }
    (period,) = places(of_kind(result, "cycle"), "UZ", "period")
    assert period * rate == pytest.approx(PERIOD_AT_4, 1e-7)
    assert set(of_kind(result, "cycle").unstable.values) == {0}


def _period_by_scipy():
    from scipy.integrate import solve_ivp

    def rate(t, u):
        return [u[0] * (1 - u[0] / 4 - u[1] / (1 + u[0])), u[1] * (u[0] / (1 + u[0]) - 0.4)]

    run = solve_ivp(
        rate, (0, 400), [1, 1], "DOP853", events=lambda t, u: u[0] - 1, rtol=1e-12, atol=1e-14
    )
    return run.t_events[0][-1] - run.t_events[0][-3]


PERIOD_AT_4 = _period_by_scipy()


def test_long_cycles_in_an_attracting_plane_stay_stable():
    model = bk.Model(
        {
            "S": "0.02*(1 - S) - beta*S*I^2 + 0.05*R",
            "I": "beta*S*I^2 - 1.02*I",
            "R": "I - 0.07*R",
        },
        {"beta": 100},
        domain=dict.fromkeys("SIR", (0, 1)),
    )
    result = bk.diagram(model, {"beta": (200, 300)})
    assert set(result["type"].values) == {"", "HB", "HOM"}
    cycles = of_kind(result, "cycle").isel(point=slice(5, None))
    assert set(cycles.stability.values) == {"stable cycle"}
    # The total S + I + R relaxes at the rate 0.02.
    assert float(cycles.log_multipliers[-1, 1] / cycles.period[-1]) == pytest.approx(-0.02, 0.1)


def test_a_guessed_box_keeps_mirror_images_and_leaves_out_negative_concentrations():
    pitchfork = bk.Model({"x": "r*x - x^3"}, {"r": 1}, start=[0.5])
    np.testing.assert_allclose(bk.equilibria(pitchfork).states[:, 0], [-1, 0, 1], atol=1e-12)
    gene = bk.Model({"m": "2/(1 + p) - m", "p": "m - p"}, {}, start=[3, 3])
    np.testing.assert_allclose(bk.equilibria(gene).states, [[1, 1]])
