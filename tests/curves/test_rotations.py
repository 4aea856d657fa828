"""Angles, against closed forms and values from shooting."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

PENDULUM = bk.example("pendulum")
# The period is 1, and a turn takes 1/sqrt(w² - 1).
ADLER = bk.Model(
    {"x": "w - sin(2*pi*x)"}, {"w": 1.25}, angles={"x": 1}, outputs={"s": "sin(2*pi*x)"}
)


@pytest.fixture(scope="module")
def pendulum():
    return bk.diagram(PENDULUM, {"torque": (0.1, 1.5)}, marks={"torque": [0.8]})


def test_a_pendulum_rests_and_rotates(pendulum):
    table = bk.special_points(pendulum)
    assert table.loc[["LP1", "HOM1"], "torque"].values == pytest.approx(
        [1, 0.59738320031], abs=1e-8
    )
    marks = table.query("type == 'UZ'").sort_values(["kind", "phi"])
    assert marks.phi_winding.tolist() == [1, 0, 0]
    assert marks.period.iloc[0] == pytest.approx(4.2699613606, rel=1e-8)
    assert marks.phi.values[1:] == pytest.approx([np.arcsin(0.8), np.pi - np.arcsin(0.8)])
    assert pendulum.attrs["warnings"] == "[]"


@pytest.mark.parametrize(("top", "expected"), [(1.6, [1.1930459188]), (1.19, [])])
def test_its_homoclinic_curve_ends_on_the_fold(pendulum, top, expected):
    over = {"torque": (0.1, 1.5), "damping": (0.4, top)}
    table = bk.special_points(bk.continuation(PENDULUM, over, bk.point(pendulum, "HOM1")))
    assert table.query("type == 'SNL'").damping.values == pytest.approx(expected, rel=1e-6)


def test_runs_of_the_pendulum_know_its_rotation():
    found = bk.attractor(PENDULUM)
    assert found.winding.values.tolist() == [1, 0]
    assert found.mean_frequency[0] == pytest.approx(2 * np.pi / 4.2699613606)
    assert bk.attractor(PENDULUM, [7, 0]).states_mean[0] == pytest.approx(np.arcsin(0.8))
    swept = bk.sweep(PENDULUM, {"torque": [0.55, 0.65, 1.2]}, cycles=True)
    assert swept.stable.values.tolist() == [1, 1, 0]
    assert swept.stable_cycles.values.tolist() == [0, 1, 1]
    basins = bk.basins(PENDULUM, {"phi": 0.9 + 2 * np.pi * np.arange(3), "v": [0.0, 3.0]})
    assert basins.winding.values[basins.basin, 0].tolist() == [[0, 1]] * 3


def test_one_angle_rotates_both_ways():
    result = bk.diagram(ADLER, {"w": (-2, 2)}, marks={"w": [-1.25, 1.25]})
    table = bk.special_points(result).sort_values("w")
    assert table.query("type == 'SNIC'").w.values == pytest.approx([-1, 1])
    assert (table.type == "LP").sum() == 2
    cycles = result.isel(point=(result.type == "UZ") & (result.stability == "stable cycle"))
    assert sorted(cycles.mean_frequency.values[:, 0]) == pytest.approx([-0.75, 0.75])
    assert cycles.outputs_max.values == pytest.approx(1, abs=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(w=st.floats(1.01, 50), turns=st.integers(1, 300), x=st.floats(-1e3, 1e3))
def test_a_run_keeps_its_turns(w, turns, x):
    run = bk.simulate(ADLER.with_parameters(w=w), [x], [0, turns / np.sqrt(w * w - 1)])
    assert run.states[1, 0] - x == pytest.approx(turns, rel=1e-6)
    assert run.outputs[1, 0].item() == pytest.approx(
        np.sin(2 * np.pi * run.states[1, 0].item()), abs=1e-9
    )


def test_the_edge_of_a_locking_region():
    """In a frame that turns with the forcing, this is Adler's equation."""
    model = bk.Model({"x": "w + K*sin(t - x)"}, {"w": 1, "K": 0.3}, period="2*pi", angles=["x"])
    branch = bk.continuation(model, {"w": (0.5, 1.5)}, [0.0])
    assert sorted(bk.special_points(branch).w) == pytest.approx([0.7, 1.3])
    edge = bk.continuation(model, {"w": (0.5, 1.5), "K": (0.1, 0.4)}, bk.point(branch, "LPC1"))
    w, strength = edge.parameters.values.T
    assert np.abs(w - 1) == pytest.approx(strength, abs=1e-8)
    assert (edge.winding == 1).all()


def test_an_angle_that_is_not_declared_is_named():
    with pytest.warns(bk.BifkitWarning, match=r"angles=\{'x': '1'\}"):
        bk.attractor(ADLER.replace(angles=None), [0])


def test_the_period_of_an_angle_cannot_vary():
    model = bk.Model({"x": "1 - sin(2*pi*x/L)/2"}, {"L": 3}, angles={"x": "L"})
    with pytest.raises(bk.BifkitError, match="period of an angle depends on L"):
        bk.diagram(model, {"L": (2, 4)})
