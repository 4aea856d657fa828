"""A diagram checks itself against runs in time. Periods are from SciPy's LSODA at rtol 1e-9."""

import json

import matplotlib.figure
import numpy as np
import pytest
import xarray as xr
from cells import HINDMARSH_ROSE, ROSSLER, VAN_DER_POL, notes, stable_at
from classics import BAUTIN, CUSP, assert_points, branch_count, of_kind, values_of

import bifkit as bk
from bifkit._analysis.diagram import equilibrium_search
from bifkit._analysis.diagram.cycle_search import CycleSearch
from bifkit._analysis.diagram.witness import check
from bifkit._cli import reports
from bifkit._dynamics.limits import laps

OVER = {"mu": (-0.5, 0.5)}


def drawn(result, **axes):
    ax = bk.plot(result, matplotlib.figure.Figure().add_subplot(), **axes)
    return {artist.get_label(): artist for artist in (*ax.lines, *ax.patches)}


def test_a_stiff_cycle_with_no_hopf_point_is_found():
    result = bk.diagram(VAN_DER_POL, {"a": (-0.5, 0.9)}, marks={"a": [0, 0.8]})
    assert_points(result, 0)
    periods = [stable_at(result, "cycle", "a", a).period.item() for a in (0, 0.8)]
    np.testing.assert_allclose(periods, [1.680071, 2.279553], 1e-6)
    assert set(result.witness_kind.values) == {"cycle"}
    assert set(result.witness_branch.values) == set(of_kind(result, "cycle").branch.values)


def test_the_summary_says_what_attracts_in_each_stretch():
    result = bk.diagram(BAUTIN.with_parameters(b=1), OVER)
    assert notes(result) == [
        "what attracts, as mu rises: rest up to -0.25; rest or a cycle of period 6.28 up to 0; "
        "a cycle of period 6.28 beyond"
    ]
    assert "\n  rest or a cycle of period 6.28 up to 0\n" in reports.diagram(result)


def test_a_withheld_branch_of_cycles_comes_back(monkeypatch):
    monkeypatch.setattr(CycleSearch, "from_hopf_points", lambda self: None)
    result = bk.diagram(BAUTIN.with_parameters(b=1), OVER)
    assert_points(result, 1e-9, HB=[0], LPC=[-0.25])


def test_a_withheld_branch_of_equilibria_comes_back(monkeypatch):
    seeds = equilibrium_search._seeds

    def only_the_upper_branch(curve, effort):
        rows, singular = seeds(curve, effort)
        return rows[rows.x[:, 1] > 0.8], singular

    monkeypatch.setattr(equilibrium_search, "_seeds", only_the_upper_branch)
    over = {"mu": (-0.3, 0.3)}
    assert branch_count(bk.diagram(CUSP, over, cycles=False), "equilibrium") == 1
    result = bk.diagram(CUSP, over, marks={"mu": [0]})
    found = np.sort(stable_at(result, "equilibrium", "mu", 0).states.values.ravel())
    np.testing.assert_allclose(found, [-1, 1], 1e-10)


def test_a_cycle_that_newtons_method_cannot_have_is_sampled(monkeypatch):
    monkeypatch.setattr(CycleSearch, "from_hopf_points", lambda self: None)
    monkeypatch.setattr(check, "cycle_near", lambda *arguments: None)
    samples = of_kind(bk.diagram(BAUTIN, {"mu": (0.1, 0.5)}), "cycle")
    assert set(samples.stop.values) == {"sampled"} and samples.sizes["point"] > 30
    radius = np.sqrt(np.sqrt(0.25 + values_of(samples, "mu")) - 0.5)
    np.testing.assert_allclose(samples.states_max.sel(state="x"), radius, 1e-3)
    np.testing.assert_allclose(samples.period, 2 * np.pi, 1e-6)


def test_a_stretch_with_bounded_runs_and_nothing_stable_is_doubted_and_marked(monkeypatch):
    monkeypatch.setattr(CycleSearch, "from_hopf_points", lambda self: None)
    for verdict in ("periodic", "nearly_periodic"):
        monkeypatch.setattr(laps.Laps, verdict, lambda self: 0)
    with pytest.warns(bk.BifkitWarning, match="nothing stable for mu from 0 to 0.5"):
        result = bk.diagram(BAUTIN, OVER)
    (stretch,) = json.loads(result.attrs["stretches"]).values()
    np.testing.assert_allclose(stretch, [0, 0.5], atol=1e-9)
    assert drawn(result)["see the warnings"].get_width() == pytest.approx(0.5)


@pytest.fixture(scope="module")
def bursts():
    return bk.diagram(HINDMARSH_ROSE, {"I": (1.5, 2.5)}, marks={"I": [2]})


def test_bursts_are_sampled_across_their_cascades(bursts):
    assert stable_at(bursts, "cycle", "I", 2).period.item() == pytest.approx(430.7756, 1e-5)
    stable = bursts.isel(point=(bursts.stability == "stable cycle").values)
    assert np.diff(np.sort(np.r_[1.5, values_of(stable, "I"), 2.5])).max() < 0.05
    assert any("sampled" in note for note in notes(bursts))
    assert (bursts.witness_branch.values[bursts.witness_kind.values == "cycle"] >= 0).all()
    assert len(drawn(bursts)["stable cycle, sampled"].get_xdata()) > 40


def test_a_sample_is_saved_and_starts_a_continuation(bursts, tmp_path):
    bk.save(bursts, tmp_path / "bursts.nc")
    xr.testing.assert_equal(bk.load(tmp_path / "bursts.nc"), bursts)
    sample = bk.point(bursts, int(np.flatnonzero(bursts.stop == "sampled")[0]))
    value = float(sample.parameters.sel(parameter="I"))
    over, marks = {"I": (value - 1e-4, value + 1e-4)}, {"I": [value]}
    followed = bk.continuation(
        HINDMARSH_ROSE, over, sample, marks=marks, options=bk.Options(max_step=0.2)
    )
    exact = stable_at(followed, "cycle", "I", value)
    assert exact.period.item() == pytest.approx(float(sample.period), 1e-5)
    np.testing.assert_allclose(exact.states_max[0], sample.states_max, 1e-3)


def test_chaos_is_named_and_drawn_and_its_window_is_followed():
    result = bk.diagram(ROSSLER, {"c": (5, 5.8)}, options=bk.Options(doublings=1))
    chaotic = result.witness_parameters.values[result.witness_kind.values == "chaos", 0]
    assert chaotic.min() < 5.1 and chaotic.max() > 5.7
    assert not ((chaotic > 5.2) & (chaotic < 5.45)).any()
    # The window of period three opens at a fold.
    fold = bk.special_points(result).query("type == 'LPC'").iloc[0]
    assert 5.17 < fold.c < 5.2 and fold.period == pytest.approx(3 * 5.87, 0.01)
    assert any(note.startswith("runs end in chaos") for note in notes(result))
    assert len(drawn(result)["irregular motion: peaks"].get_xdata()) > 500


def test_a_torus_is_told_from_chaos():
    # Two circles that do not interact, whose frequencies have no common period.
    equations = {"x": "x*(mu - x^2 - y^2) - y", "y": "y*(mu - x^2 - y^2) + x"}
    equations |= {"u": "u*(1 - u^2 - v^2) - w*v", "v": "v*(1 - u^2 - v^2) + w*u"}
    model = bk.Model(equations, {"mu": 1, "w": 2**0.5}, domain=dict.fromkeys("xyuv", (-2, 2)))
    result = bk.diagram(model, {"mu": (-1, 1)}, options=bk.Options(slices=2))
    mu, kinds = result.witness_parameters.values[:, 0], result.witness_kind.values
    assert set(kinds[mu > 0.1]) == {"torus"} and set(kinds[mu < -0.1]) == {"cycle"}


def test_cycles_of_a_conservative_model_are_no_attractors():
    model = bk.Model(
        {"x": "x*(a - y)", "y": "y*(x - 1)"}, {"a": 1}, domain=dict.fromkeys("xy", (0, 5))
    )
    result = bk.diagram(model, {"a": (0.5, 2)})
    assert set(result.kind.values) == {"equilibrium"}
    assert any("neither attract nor repel" in note for note in notes(result))


@pytest.mark.parametrize(
    ("analysis", "arguments"),
    [
        (bk.diagram, (OVER,)),
        (bk.diagram, (OVER | {"b": (-1, 1)},)),
        (bk.continuation, (OVER, [0, 0])),
        (bk.equilibria, ()),
        (bk.attractor, ([1, 1],)),
        (bk.simulate, ([1, 1], [0, 1e4])),
    ],
)
def test_a_spent_budget_gives_a_result_and_a_warning(analysis, arguments):
    with pytest.warns(bk.BifkitWarning, match="max_seconds") as caught:
        result = analysis(BAUTIN, *arguments, options=bk.Options(max_seconds=1e-9))
    assert json.loads(result.attrs["warnings"]) == [str(caught[0].message)]


def test_a_budget_that_ends_midway_keeps_the_finished_branches(monkeypatch):
    from bifkit import _budget

    def spend(self, *arguments):
        self.builder.begin("runs in time at", self.space.values)
        raise _budget.OutOfTime

    monkeypatch.setattr(check.Check, "run", spend)
    with pytest.warns(bk.BifkitWarning, match="during runs in time.*still to come: the rest"):
        result = bk.diagram(BAUTIN, OVER, marks={"mu": [0.2]}, options=bk.Options(max_seconds=600))
    assert stable_at(result, "cycle", "mu", 0.2).period.item() == pytest.approx(2 * np.pi)


REACTORS = {
    "stirred": (
        {"u": "-u + D*(1 - u)*exp(v)", "v": "-3.891*v + 13.277*D*(1 - u)*exp(v)"},
        [0.4, 7.2],
        (0.01, 0.4),
    ),
    "two steps": (
        {
            "u": "1 - u - D*u*exp(v)",
            "w": "D*u*exp(v) - w - 0.01*D*w*exp(v)",
            "v": "-4*v + D*exp(v)*(12*u + 0.02*w)",
        },
        [0.9, 0.1, 8],
        (0.02, 0.5),
    ),
}


@pytest.mark.parametrize("name", REACTORS)
def test_a_hot_reactor_that_has_burnt_its_fuel_is_not_at_rest(name):
    """There the fuel's rate constant is 1e16 times the cooling's. There is only one equilibrium."""
    equations, start, span = REACTORS[name]
    result = bk.diagram(bk.Model(equations, {"D": 0.1}, start=start), {"D": span})
    assert sorted(bk.special_points(result)["type"]) == ["HB", "HB", "LPC"]
    assert (result.witness_branch[result.witness_kind == "equilibrium"] == 0).all()
    assert "states of rest" not in result.attrs["notes"]


@pytest.mark.parametrize("hopf", [0.3137, 0.77])
def test_the_summary_changes_where_one_stable_branch_takes_over_from_another(hopf):
    equations = {"x": "g*x - y", "y": "g*y + x"}
    model = bk.Model(equations, {"a": 0}, definitions={"g": f"a - {hopf} - x^2 - y^2"})
    summary = json.loads(bk.diagram(model, {"a": (0, 1)}).attrs["notes"])[0]
    assert f"rest up to {round(hopf, 3)}; a cycle of period 6.28 beyond" in summary
