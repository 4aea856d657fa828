"""The engine's own properties, and the starts that continuation takes."""

import jax
import numpy as np
import pytest
from classics import BAUTIN, CUSP, REACTION, assert_points, branch_count, places, values_of
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._curves.collocation import mesh
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.state_space import make_space
from bifkit._engine import linear
from bifkit._engine.rows import Rows
from bifkit._engine.scans import dips

BOX = np.array([[-2.0, -2.0], [2.0, 2.0]])
OVER = {"mu": (-0.5, 0.5)}


@pytest.mark.parametrize("degree", [2, 3])
def test_collocation_converges_at_twice_its_degree(degree):
    model = BAUTIN.with_parameters(mu=1, b=0, k=0.6)
    space = make_space(model, bk.Options(), BOX, {"omega": (0.5, 1.5)})
    curve, errors = Cycles(space, space.log, degree), []
    for count in (16, 32):
        widths = np.full(count, 1 / count)
        half = np.pi * mesh.node_places(widths, degree)
        angle = 2 * np.arctan2(0.5 * np.sin(half), np.cos(half))
        shape = mesh.shape_of(
            [1, np.log(7.8)], np.stack([np.cos(angle), np.sin(angle)], 2), widths, space.values
        )
        rows = curve.probe(*curve.pack(shape.heading([1.0, 0.0])))
        errors.append(abs(curve.period(rows)[0] - 2 * np.pi / 0.8))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.3)


SOLVE = jax.jit(linear.solve)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 7]))
def test_the_compiled_solve_pivots(seed, size):
    random = np.random.default_rng(seed)
    matrix = random.permutation(np.eye(size) + np.triu(random.normal(size=(size, size)), 1))
    exact = random.normal(size=size)
    np.testing.assert_allclose(SOLVE(matrix, matrix @ exact), exact, atol=1e-10)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.01, 3), st.floats(2.1, 8), st.floats(2.1, 8))
def test_folds_and_ends_are_exact_whatever_the_range(lam, below, above):
    result = bk.diagram(CUSP.with_parameters(lam=lam), {"mu": (-below, above)})
    assert_points(result, 1e-11, LP=np.array([-2, 2]) * (lam / 3) ** 1.5)
    assert sorted(values_of(result, "mu")[[0, -1]]) == [-below, above]
    x = result.states.values[:, 0]
    plain = result["type"].values == ""
    assert (result.unstable.values == (3 * x**2 < lam))[plain].all()


def test_the_batch_loop_exports_for_cuda():
    space = make_space(BAUTIN, bk.Options(), BOX, OVER)
    tracer = Equilibria(space, batch=True).tracer()
    jobs = np.zeros((999, 3)), np.ones((999, 3)), np.tile(space.values, (999, 1))
    kernel, *arguments = tracer.device_call(jobs, 0.01, 100)
    exported = jax.export.export(kernel, platforms=["cuda"])(*arguments)
    assert len(arguments[1].lanes.job) > 100 and "custom_call" not in exported.mlir_module()


def test_a_batch_is_the_same_in_the_form_that_a_gpu_runs(monkeypatch):
    def run():
        return bk.continuation(CUSP, {"mu": (-2, 2)}, [1.2], across={"lam": np.linspace(0.5, 2, 7)})

    usual = run()
    monkeypatch.setattr("bifkit._runtime.on_cpu", lambda: False)
    np.testing.assert_allclose(places(run(), "LP"), places(usual, "LP"), atol=1e-12)
    assert len(places(usual, "LP")) == 14


def test_what_grows_from_each_start():
    model = BAUTIN.with_parameters(b=1)
    branch = bk.continuation(model, OVER, [0.0, 0.0])
    assert_points(branch, 1e-12, HB=[0])
    hopf = bk.point(branch, "HB1")
    assert set(bk.continuation(model, OVER, hopf, follow="equilibrium").kind.values) == {
        "equilibrium"
    }
    # The point's own b overrides the model's.
    cycles = bk.continuation(BAUTIN, OVER, hopf, marks={"mu": [0.3]})
    assert_points(cycles, 1e-9, LPC=[-0.25])
    radius = ((1 + (1 + 4 * 0.3) ** 0.5) / 2) ** 0.5
    np.testing.assert_allclose(np.hypot(*bk.point(cycles, "UZ1").orbit.values.T), radius, 1e-7)
    run = bk.simulate(model, [1, 0], np.linspace(0, 40, 800))
    for start, follow in (
        (run, None),
        ([1, 0], "cycle"),
        (bk.point(cycles, "UZ1"), None),
        (bk.point(cycles, "LPC1"), None),
    ):
        again = bk.continuation(model, OVER, start, follow=follow)
        assert_points(again, 1e-9, LPC=[-0.25])
        assert set(again.stop.values) == {"", "a Hopf point", "the end of the range"}


def test_a_branch_point_gives_both_branches():
    model, over = CUSP.with_parameters(lam=-1), {"lam": (-1, 1)}
    result = bk.continuation(model, over, bk.point(bk.continuation(model, over, [0]), "BP1"))
    assert_points(result, 1e-9, BP=[0])
    assert branch_count(result, "equilibrium") == 2
    assert bk.special_points(result).loc["BP1", "detail"] == "pitchfork, supercritical"
    # mu breaks the symmetry, and with it the point.
    assert np.isnan(bk.sensitivity(model, bk.point(result, "BP1")).loc["mu", "lam"])


def test_an_interrupted_diagram_keeps_its_finished_branches(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Cycles, "follow", interrupt)
    with (
        pytest.warns(bk.BifkitWarning, match="interrupted"),
        pytest.raises(KeyboardInterrupt) as stop,
    ):
        bk.diagram(BAUTIN, OVER)
    assert_points(stop.value.result, 1e-12, HB=[0])


def test_a_branch_that_runs_out_of_steps_says_so():
    with pytest.warns(bk.BifkitWarning, match="max_steps"):
        bk.continuation(CUSP, {"mu": (-2, 2)}, [1], options=bk.Options(max_steps=5))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"over": {"d": (0, 1)}}, "did you mean 'D'"),
        ({"over": {"D": (1, 1)}}, "empty"),
        ({"start": None}, "needs a start"),
        ({"start": [1, 2, 3]}, "2 values"),
        ({"follow": "cycles"}, "did you mean 'cycle'"),
        ({"marks": {"B": [1]}}, "not free"),
        ({"marks": {"D": [2]}}, "outside the range"),
        ({"across": {"D": [1]}}, "is free"),
        ({"across": {"B": [1, 2], "beta": [1]}}, "one length"),
        ({"start": (np.arange(3), np.zeros((3, 2)))}, "at least 8"),
        ({"start": (np.arange(9), np.zeros((8, 2)))}, "shape"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(bk.BifkitError, match=words):
        bk.continuation(REACTION, **({"over": {"D": (0, 1)}, "start": [0, 0]} | arguments))


def test_two_roots_that_become_a_pair_are_no_dip_unless_their_mean_falls():
    place, signs = np.arange(3.0), np.ones((3, 2), np.int8)
    rows = Rows(*[place] * 6, np.zeros(3, int), np.zeros(3, int))
    corner = np.array([[7, 1], [4 + 2j, 4 - 2j], [7.5, 0.5]])
    assert not dips(corner, signs, rows).size
    assert not dips(-corner[:, ::-1], -signs, rows).size
    falling = np.array([[7, 5], [1 + 2j, 1 - 2j], [7.5, 5]])
    assert dips(falling, signs, rows).T.tolist() == [[1, 0], [1, 1]]
