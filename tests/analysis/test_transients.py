"""Long transients: their kinds, places and durations."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from song_scenarios import SCENARIOS

import bifkit as bk

FOLD = 0.506332502895  # of song2025-asymmetric, in b1
RINGS = bk.Model(
    {"x": "x*g - y", "y": "y*g + x"}, {"mu": 0}, definitions={"g": "mu + s - s^2", "s": "x^2 + y^2"}
)


def episodes(model, start, end, count=201):
    return bk.transients(model, bk.simulate(model, start, np.linspace(0, end, count)))


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_transients_of_song(name):
    scenario = SCENARIOS[name]
    found = episodes(scenario.model, scenario.start, 16000)
    passes = found[found["kind"] != "cycle ghost"]
    # The paper puts these three down to the ghost of a homoclinic orbit.
    assert len(found) - len(passes) == (name in ("4d", "5e", "5f"))
    assert list(passes["kind"].unique()) == [kind for kind, *_ in scenario.passes]
    for kind, place, visits, times in scenario.passes:
        last = passes[passes["kind"] == kind].iloc[-1]
        assert (last["visit"], last["repeated"], last["complete"]) == (visits, visits > 1, True)
        assert [last["x"], last["y"]] == pytest.approx(
            place, rel=1e-9 if kind == "saddle" else 2e-5
        )
        assert [last["start"], last["end"]] == pytest.approx(times, rel=2e-4)
        assert last["duration"] == pytest.approx(times[1] - times[0], rel=1e-4)


def test_a_ghost_lasts_as_the_inverse_square_root_of_the_distance():
    gaps, model = np.array([1e-6, 1e-7, 1e-8, 1e-9]), bk.example("song2025-asymmetric")
    found = [episodes(model.with_parameters(b1=FOLD + gap), [2, 2], 16 / gap**0.5) for gap in gaps]
    durations = [table["duration"].item() for table in found]
    assert np.polyfit(np.log(gaps), np.log(durations), 1)[0] == pytest.approx(-0.5, abs=0.005)


@pytest.mark.parametrize(("size", "tick"), [(1, 1), (1e9, 1e-6), (1e-9, 1e6)])
def test_units_and_sampling_do_not_matter(size, tick):
    rates = {"start": "k*(1e-4 + (start/k - 1)^2*(3 - start/k))/tick", "y": "(start/k^2 - y)/tick"}
    model = bk.Model(rates, {"k": size, "tick": tick})
    found = episodes(model, [0.5 * size, 0], 500 * tick, count=3).iloc[0]
    assert found["kind"] == "fold ghost"
    assert found["start_"] == pytest.approx(size, rel=1e-6)
    exact = quad(lambda x: 1 / (1e-4 + (x - 1) ** 2 * (3 - x)), 0.9, 1.1)[0]
    assert found["duration"] == pytest.approx(exact * tick, rel=0.015)


def test_each_turn_of_an_angle_has_its_own_ghost():
    found = episodes(bk.Model({"x": "1.001 - sin(x)"}), [0], 2900)
    np.testing.assert_allclose(found["x"], np.pi / 2 + 2 * np.pi * np.arange(21), rtol=1e-7)
    assert found["complete"].tolist() == [True] * 20 + [False]


@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_the_ghost_of_a_fold_of_cycles(gap):
    """s = r² obeys s' = -2s(gap + (s - 1/2)²), so the passage takes π/√gap."""
    found = episodes(RINGS.with_parameters(mu=-0.25 - gap), [1.2, 0], 4000).squeeze()
    assert found["kind"] == "cycle ghost"
    assert found["duration"] == pytest.approx(np.pi / gap**0.5, abs=25)
    assert np.hypot(found["x"], found["y"]) == pytest.approx(0.5**0.5, rel=1e-3)
    assert found["period"] == pytest.approx(2 * np.pi, rel=1e-5)


def test_a_cycle_that_still_exists_is_no_ghost():
    found = episodes(RINGS.with_parameters(mu=-0.24), [0.4**0.5 - 1e-6, 0], 500)
    assert found["kind"].tolist() == ["unstable cycle"]


@pytest.mark.parametrize(
    ("mu", "radius"),
    [(-0.2499, 1.2), (0.005, 1e-2), (-0.002, 0.01), (-1, 0)],
    ids=["slowly to a cycle", "spiral outward", "spiral inward", "at rest"],
)
def test_plain_convergence_is_no_transient(mu, radius):
    found = episodes(RINGS.with_parameters(mu=mu), [radius, 0], 1000)
    assert found.empty
    assert list(found.columns[:6]) == ["kind", "start", "end", "duration", "x", "y"]


def test_passes_along_a_heteroclinic_cycle():
    rates = {a: f"{a}*(1 - {a} - 0.8*{b} - 1.3*{c})" for a, b, c in ("xyz", "yzx", "zxy")}
    found = episodes(bk.Model(rates), [0.5, 0.3, 0.1], 2000)
    assert set(found["kind"]) == {"saddle"}
    assert found["repeated"].all()
    np.testing.assert_allclose(found[["x", "y", "z"]][:6], np.tile(np.eye(3)[::-1], (2, 1)))
    # Each stay is longer by the ratio of the saddle's eigenvalues, 0.3/0.2.
    assert found["duration"].iloc[-2] / found["duration"].iloc[-3] == pytest.approx(1.5, abs=0.06)


def test_a_node_beside_the_saddle_is_no_part_of_the_pass():
    model = bk.Model({"x": "1e-3 - (x - 1)^2", "y": "1 - y"})
    found = episodes(model, [1 - 1e-3**0.5 + 1e-6, 3], 1000).squeeze()
    assert found["complete"]
    assert found["end"] == pytest.approx(np.log(2 * 1e-3**0.5 / 1e-6) / (2 * 1e-3**0.5), rel=0.01)


@pytest.mark.parametrize("history", [[0.5], lambda t: [0.5 + 0.1 * t]])
def test_a_ghost_with_a_delay(history):
    model = bk.Model({"x": "1e-5 + 0.1*(x(t - 0.5) - 1)^2*(3 - x)"})
    found = episodes(model, history, 3000, count=3001)
    exact = quad(lambda x: 1 / (1e-5 + 0.1 * (x - 1) ** 2 * (3 - x)), 0.9, 1.1)[0]
    assert found["kind"].tolist() == ["fold ghost"]
    assert found["duration"].item() == pytest.approx(exact, rel=0.002)


def test_a_slice_is_analysed_and_the_plot_shades_the_episodes():
    scenario = SCENARIOS["4e"]
    trajectory = bk.simulate(scenario.model, scenario.start, np.linspace(0, 9000, 91))
    found = bk.transients(scenario.model, trajectory.sel(time=slice(500, 5000)))
    assert found["complete"].tolist() == [True, False]
    ax = bk.plot(found, bk.plot(trajectory, Figure().subplots()))
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    np.testing.assert_allclose(spans, [(671.5105, 816.7794), (1319.562, 5000)], rtol=1e-5)


def test_bad_arguments_are_named():
    trajectory = bk.simulate(RINGS, [1, 0], [0, 1])
    for model, given, words in [
        (RINGS, trajectory.states.values, "result of simulate"),
        (RINGS, trajectory.isel(time=[0]), "two or more times"),
        (RINGS.with_parameters(mu=1), trajectory, "simulated at mu = 0"),
        (bk.example("lorenz"), trajectory, "the model has x, y, z"),
        (bk.example("diaz-marin"), trajectory, "needs the model's period"),
    ]:
        with pytest.raises(bk.BifkitError, match=words):
            bk.transients(model, given)
