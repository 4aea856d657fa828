"""Runs that oscillate ever faster as they grow: those that escape, and those that do not."""

import json

import numpy as np
import pytest
from cells import stable_at
from classics import places
from scipy.special import beta

import bifkit as bk


def hard_spring(damping):
    return bk.Model({"x": "y", "y": f"-x - x^3 + 0.05*m*({damping})*y"}, {"m": 1.0})


def test_an_escape_at_one_end_does_not_cost_rossler_its_cycles():
    """The doubling is from shooting with SciPy's DOP853 for a multiplier of -1."""
    model = bk.Model({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}, {"c": 1.0})
    result = bk.diagram(model, {"c": (0.5, 3.5)})
    np.testing.assert_allclose(places(result, "PD"), [2.8324450279], 1e-7)
    assert np.abs([*json.loads(result.attrs["domain"]).values()]).max() < 100


def test_runs_beyond_the_last_cycle_escape_with_no_warning():
    """Cycles have m = 3s/(1 + s²), where s is the radius squared."""
    growth, turning = "0.2*(m - 3*(x^2 + y^2)/(1 + (x^2 + y^2)^2))", "(1 + sqrt(1 + x^2 + y^2))"
    equations = {"x": f"{growth}*x - {turning}*y", "y": f"{growth}*y + {turning}*x"}
    result = bk.diagram(bk.Model(equations, {"m": 0.0}), {"m": (-0.5, 2)})
    np.testing.assert_allclose(places(result, "LPC"), [1.5], 1e-8)
    beyond = result.witness_parameters.values[:, 0] > 1.6
    assert set(result.witness_kind.values[beyond]) == {"escaped"}
    assert json.loads(result.attrs["domain"])["x"][1] < 10


def test_a_far_cycle_is_not_taken_for_an_escape():
    """The amplitude is from averaging over the orbits of x'' + x³ = 0."""
    result = bk.diagram(hard_spring("1 - x^2/1e6"), {"m": (0.5, 1.5)}, marks={"m": [1.0]})
    amplitude = 1e3 * np.sqrt(beta(0.25, 1.5) / beta(0.75, 1.5))
    assert stable_at(result, "cycle", "m", 1.0).states_max[0, 0] == pytest.approx(amplitude, 1e-5)


def test_a_run_that_has_not_reached_its_far_cycle_is_undecided():
    with pytest.warns(bk.BifkitWarning):
        result = bk.attractor(hard_spring("1 - x^2/1e6"), {"x": 1, "y": 0})
    assert result["kind"] == "undecided"
