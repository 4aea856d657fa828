"""The first look at witnesses ends a run only where the whole classifier would."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._analysis.diagram.witness import nearness
from bifkit._analysis.diagram.witness.arrival import arrivals
from bifkit._analysis.diagram.witness.places import Place
from bifkit._analysis.diagram.witness.starts import InitialState
from bifkit._dynamics.state_space import make_space
from bifkit._results.witnesses import Attractor

# In the plane, circles of radius 1 and 1.2 attract, as does the origin. Those of 0.5 and 1.1 repel.
RATE = "-20*(r - 0.5)*(r - 1)*(r - 1.1)*(r - 1.2)/(1 + r^4)"
RINGS = bk.Model(
    {"x": "g*x - w*y", "y": "g*y + w*x"},
    {"w": 1.0},
    definitions={"r": "sqrt(x^2 + y^2 + 1e-20)", "g": RATE},
    domain={"x": (-2, 2), "y": (-2, 2)},
)
SPACE = make_space(RINGS, bk.Options(), np.array([[-2.0, -2], [2, 2]]), {"w": (0.5, 2)})
REST = Attractor("equilibrium", np.zeros((1, 2)))


def circle(radius, period=2 * np.pi):
    phase = np.linspace(0, 2 * np.pi, 200)
    return Attractor("cycle", radius * np.column_stack([np.cos(phase), np.sin(phase)]), period)


def goals(radii, followed=(), repellers=(), backward=False):
    place = Place(0.5, np.ones(1), list(followed), list(repellers))
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(radii))
    starts = np.array([np.cos(phases), np.sin(phases)]).T * np.array(radii)[:, None]
    found = arrivals(SPACE, [(place, InitialState(v, backward)) for v in starts])
    return [each.goal if each.is_over else "unknown" for each in found]


def test_runs_reach_the_attractor_of_their_basin():
    inner, outer = circle(1), circle(1.2)
    radii = np.random.default_rng(1).uniform(0.01, 1.9, 60)
    radii = radii[abs(radii - 1.1) > 0.02]
    expected = [REST if r < 0.5 else inner if r < 1.1 else outer for r in radii]
    assert goals(radii, [REST, inner, outer]) == expected


@pytest.mark.parametrize("known", [circle(1), circle(1.2, 5.0), circle(1.2, 7.0), REST])
def test_an_unknown_cycle_is_not_taken_for_another_attractor(known):
    assert goals([1.15, 1.2, 1.8], [known]) == ["unknown"] * 3


def test_a_run_backward_ends_on_a_known_repeller_or_far_away():
    repeller = circle(0.5)
    assert goals([0.3, 0.8, 1.13, 1.5], [REST], [repeller], True) == [
        repeller, repeller, "unknown", None,
    ]  # fmt: skip


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_loop_misses_by_its_farthest_point_however_it_is_searched(seed):
    random, line = np.random.default_rng(seed), circle(1).v
    v = np.roll(line, random.integers(200), axis=0)[:: random.choice([-1, 1])]
    v = v + 0.02 * random.normal(size=v.shape) * (abs(v).max(axis=1, keepdims=True) < 0.9)
    gaps = nearness.from_line(v[np.arange(24) * 199 // 23], line, np.ptp(line, axis=0))
    found = nearness.miss_of_loop(v, line, np.zeros(2))
    assert found == pytest.approx(gaps.max() / nearness.ON_CYCLE, rel=1e-12)
