"""Every analysis judges an equilibrium alike."""

import warnings

import numpy as np
import pytest

import bifkit as bk

RATES = [-1e-3, -2e-9, -5e-10, 0.0, 5e-10, 2e-9, 1e-3]


@pytest.mark.parametrize("third", [{}, {"z": "-z"}, {"z": "-1e5*z"}])
def test_a_sweep_and_equilibria_agree_beside_the_axis(third):
    equations = {"x": "m*x - y", "y": "x + m*y"} | third
    model = bk.Model(equations, {"m": 0}, domain=dict.fromkeys(equations, (-1, 1)))
    with pytest.warns(bk.BifkitWarning, match="not hyperbolic"):
        swept = bk.sweep(model, {"m": RATES})
    for m in RATES:
        single = bk.equilibria(model.with_parameters(m=m))
        neutral = single.stability.item() == "non-hyperbolic"
        assert neutral == (abs(m) < (1e-8 if "1e5" in str(third) else 1e-9))
        assert swept.unstable.sel(m=m).item() == (-1 if neutral else single.unstable.item())


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ({"x": "-(0.5 + cos(t)/4)*x - y", "y": "x - 0.5*y"}, "stable focus"),
        ({"x": "-(0.5 + cos(t)/4)*x - 0.7*y", "y": "0.7*x - 0.5*y"}, "stable focus"),
        ({"x": "-(1 + cos(t)/4)*x + y", "y": "-2*y"}, "stable node"),
    ],
)
def test_basins_tell_a_focus_from_a_node_under_forcing(equations, words):
    axis = np.linspace(-1, 1, 2)
    result = bk.basins(bk.Model(equations, period="2*pi"), {"x": axis, "y": axis})
    assert result.stability.values.tolist() == [words]


def test_a_forced_run_that_dies_away_is_no_cycle():
    model = bk.Model({"x": "-(0.5 + cos(t)/4)*x - 0.7*y", "y": "0.7*x - 0.5*y"}, period="2*pi")
    assert bk.attractor(model, [1, 1]).kind == "equilibrium"


def test_basins_and_equilibria_agree_on_a_stiff_node():
    model = bk.Model({"x": "-1e-10*x", "y": "-y"}, domain=dict.fromkeys("xy", (-1, 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = bk.basins(model, {"x": [-0.5, 0.5], "y": [-0.5, 0.5]}).stability.item()
    assert found == bk.equilibria(model).stability.item() == "stable node"
