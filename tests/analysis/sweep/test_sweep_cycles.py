"""Stable cycles in sweeps."""

import numpy as np
import pytest
import song_census

import bifkit as bk

# Circles at the zeros of g in s = x^2 + y^2, and at k = 0 and a = 0 a centre.
RINGS = bk.Model(
    {"x": "x*g - y*(w - q*x)", "y": "y*g + x*(w - q*x)"},
    {"a": 0, "k": 1, "w": 1, "q": 0, "far": 0},
    definitions={"s": "x^2 + y^2", "g": "k*(a + s - s^2)*(1 - far*s)*(1 - far*s/2)/(1 + s^4)"},
    domain={"x": (-3, 3), "y": (-3, 3)},
)


def test_song_agrees_with_closed_forms_and_shooting():
    """The values of c include both sides of two heteroclinic cycles and a Hopf point."""
    close = [0.0229, 0.02346, 0.02347, 0.1629, 0.1631, 0.22062, 0.22063]
    grid = {"b": [0.05, 0.2, 0.5, 1], "c": np.append(np.linspace(0, 0.5, 14), close)}
    result = bk.sweep(bk.example("song2025"), grid, cycles=True)
    found = result[["stable", "saddles", "repellers", "stable_cycles"]].to_dataarray("count")
    expected = [[song_census.census(b, c) for c in grid["c"]] for b in grid["b"]]
    np.testing.assert_array_equal(found.transpose(..., "count"), expected)
    assert result.stable_cycles.sel(b=0.5, c=[0.22062, 0.22063]).values.tolist() == [2, 0]


def test_a_cycle_around_a_stable_focus_is_found_up_to_its_fold():
    result = bk.sweep(RINGS, {"a": [-0.3, -0.2501, -0.2499, -0.1, 0.1]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [0, 0, 1, 1, 1]
    assert result.stable.values.tolist() == [1, 1, 1, 1, 0]


def test_nested_cycles_are_counted_once_each_however_weakly_they_attract():
    model = RINGS.with_parameters(a=0.1, far=0.4)
    result = bk.sweep(model, {"k": [-1, 0.01, 1, 30]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [1, 2, 2, 2]


def test_a_cycle_ends_in_a_fold_on_its_circle():
    result = bk.sweep(RINGS.with_parameters(a=2, q=0.5**0.5), {"w": [0.999, 1.001]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [0, 1]


def test_a_centre_is_flagged_and_has_no_stable_cycle():
    with pytest.warns(bk.BifkitWarning):
        result = bk.sweep(RINGS.with_parameters(a=1), {"k": [0, 1]}, cycles=True)
    assert result.status.values.tolist() == [17, 0]
    assert result.stable_cycles.values.tolist() == [0, 1]


def test_a_stiff_cycle_counts_though_it_reaches_far_outside_the_domain():
    box = {"x": (-3, 3), "y": (-3, 3)}
    model = bk.Model({"x": "y", "y": "mu*(1 - x^2)*y - x"}, {"mu": 1}, domain=box)
    result = bk.sweep(model, {"mu": [-1, 1e-3, 1, 1000]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [0, 1, 1, 1]


def test_doubled_cycles_count_once_and_chaos_is_flagged():
    """Rössler's system has one, two and four loops at the first three values."""
    rates = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}
    model = bk.Model(rates, {"c": 1}, domain=dict.fromkeys(rates, (-30, 30)))
    with pytest.warns(bk.BifkitWarning, match="cycles may be missing"):
        result = bk.sweep(model, {"c": [2.5, 3.5, 4, 5.7]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [1, 1, 1, 0]
    assert result.status.values.tolist() == [0, 0, 0, 16]


def test_a_delay_equation_has_a_cycle_beyond_its_hopf_point():
    result = bk.sweep(bk.example("hutchinson"), {"r": [1.4, 1.7, 2]}, cycles=True)
    assert result.stable_cycles.values.tolist() == [0, 1, 1]
