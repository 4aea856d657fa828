"""Several problems at once, one in each lane, get the answers that they would alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxtyping import Float
from scipy.integrate import solve_ivp

import bifkit as bk
from bifkit._curves.collocation.cyclic import CyclicFactors, inner_nodes
from bifkit._curves.collocation.mesh import basis
from bifkit._native import lanes, xp
from bifkit._native.arrays import Array, empty
from bifkit._native.control import loop
from bifkit._native.kernel import native
from bifkit._native.lanes import LANES

SEEDS = given(st.integers(0, 10**6))
QUICK = settings(max_examples=20, deadline=None, derandomize=True)


@native("row", "column")
def _solve(given: Float[Array, f"{LANES} row column"]) -> None:
    count = given.shape[1]
    matrix = lanes.systems(count, given.shape[2] - count)
    for lane in loop(LANES):
        matrix.lane(lane)[:] = given[lane]
    found = lanes.solve(matrix)
    for lane in loop(LANES):
        given[lane, :, count:] = found.lane(lane)


@pytest.mark.parametrize(("count", "sides"), [(1, 1), (7, 2), (10, 2), (18, 13), (24, 8)])
@QUICK
@SEEDS
def test_each_lane_chooses_its_own_pivots(count, sides, seed):
    random = np.random.default_rng(seed)
    both = random.normal(size=(LANES, count, count + sides))
    both[:, :, :count] *= random.random((LANES, count, count)) < 0.3
    both[:, :, :count] += 9 * np.array([random.permutation(np.eye(count)) for _ in both])
    expected, spoilt = np.linalg.solve(both[:, :, :count], both[:, :, count:]), both.copy()
    spoilt[0] = np.nan
    _solve(both)
    _solve(spoilt)
    np.testing.assert_allclose(both[:, :, count:], expected, atol=1e-12)
    np.testing.assert_array_equal(spoilt[1:], both[1:])


@native("row", "column")
def _triangularise(given: Float[Array, f"{LANES} row column"], *, count: int, rows: int) -> None:
    matrix = empty(*given.shape[1:], lanes=LANES)
    for lane in loop(LANES):
        matrix.lane(lane)[:] = given[lane]
    lanes.triangularise(matrix, count, rows)
    for lane in loop(LANES):
        given[lane] = matrix.lane(lane)


@pytest.mark.parametrize(("count", "links"), [(1, 1), (6, 5), (11, 11)])
@QUICK
@SEEDS
def test_reflections_keep_the_solutions_of_all_rows(count, links, seed):
    random, rows = np.random.default_rng(seed), count + links
    matrix, solution = random.normal(size=(LANES, rows + 2, rows + 9)), random.normal(size=rows + 8)
    matrix[:, 0, 0], matrix[..., -1] = 0.0, 0.0
    matrix[..., -1], solution = -matrix[..., :-1] @ solution, np.append(solution, 1.0)
    _triangularise(matrix, count=count, rows=rows)
    matrix[:, range(count), range(count)] **= -1
    matrix[..., :count] = np.triu(matrix[..., :count])
    np.testing.assert_allclose(matrix @ solution, 0.0, atol=1e-11)
    assert (np.linalg.matrix_rank(matrix) == rows + 2).all()


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-9, 1e-11])
def test_a_very_unstable_circle_stays_round_on_meshes_of_any_size(tolerance):
    """Its multiplier is up to exp(40π), and its meshes leave different lanes idle."""
    equations = {"x": "g*x - y", "y": "g*y + x"}
    domain, definitions = dict.fromkeys("xy", (-4, 4)), {"g": "x^2 + y^2 - a"}
    model = bk.Model(equations, {"a": 0}, definitions=definitions, domain=domain)
    result = bk.diagram(model, {"a": (-1, 10)}, options=bk.Options(mesh_tolerance=tolerance))
    a = np.repeat(result.parameters.values[:, 0], result.orbit_size.values)
    assert a.max() == 10
    squares = (result.orbit_states.values**2).sum(axis=1)
    np.testing.assert_allclose(squares, a, rtol=max(4 * tolerance, 1e-9), atol=1e-10)


@native()
def _exp(values: Float[Array, f"row {LANES}"]) -> None:
    own = empty(1, lanes=LANES)
    for row in loop(values.shape[0]):
        for lane in range(LANES):
            own.lane(lane)[0] = values[row, lane]
        own[0] = xp.exp(own[0])
        values[row] = [own.lane(lane)[0] for lane in range(LANES)]


@QUICK
@SEEDS
def test_the_exponential_is_right_to_the_last_place(seed):
    x = np.random.default_rng(seed).uniform(-1, 1, (500, LANES)) * np.resize(
        [1e-9, 1, 30, 745], LANES
    )
    x[x > 709] = 709
    _exp(found := x.copy())
    np.testing.assert_array_max_ulp(found, np.exp(x), 1)


def test_the_exponential_of_extreme_numbers():
    x = np.array([0, np.inf, -np.inf, np.nan, 709.79, -745.2, 1e300, -1e300])
    _exp(x.reshape(-1, LANES))
    np.testing.assert_array_equal(x, [1, np.inf, 0, np.nan, np.inf, 0, np.inf, 0])


@pytest.mark.parametrize(("gain", "free"), [(-1.0, False), (np.exp(2j), False), (1.0, True)])
@QUICK
@SEEDS
def test_cyclic_factors_solve_the_whole_matrix_and_its_adjoint(gain, free, seed):
    random, count, n, k = np.random.default_rng(seed), 5, 2, 6
    jacobians, local, size = random.normal(size=(count, k // n, n, n)), basis(k // n), count * k
    blocks = np.einsum("gk,ab->gakb", local.slopes[:-2], np.eye(n))
    blocks = (blocks - np.einsum("gk,jgab->jgakb", local.values[:-2], jacobians)).reshape(
        count, k, -1
    )
    by_period, phase = random.normal(size=(2, size))
    whole = np.zeros((size + 1, size + n), type(gain))
    for j, block in enumerate(blocks):
        whole[j * k : (j + 1) * k, j * k : (j + 1) * k + n] = block
    whole[:, :n] += gain * whole[:, size:]
    whole[:, size], whole[size, :size] = [*by_period, 0], phase
    whole, right = whole[: size + free, : size + free], random.normal(size=size + free) * gain
    own = inner_nodes(jacobians, by_period.reshape(count, k))
    factors = CyclicFactors(*own, gain, phase if free else None)
    np.testing.assert_allclose(whole @ factors.solve(right), right, atol=1e-8)
    np.testing.assert_allclose(whole.conj().T @ factors.solve(right, "H"), right, atol=1e-8)


def test_the_multipliers_of_a_stiff_cycle_agree_with_shooting():
    """A fast third state follows the second. The multipliers' product is exp(∫ trace)."""
    equations = {"x": "y", "y": "m*(1 - x^2)*z - x", "z": "40*(y - z)"}
    model = bk.Model(equations, {"m": 1}, domain=dict.fromkeys("xyz", (-9, 9)))
    result = bk.diagram(model, {"m": (0.5, 3)}, marks={"m": [2]})
    (cycle,) = np.flatnonzero((result.kind == "cycle") & (result.type == "UZ"))
    cycle = result.isel(point=cycle)

    def rates(t, u):
        (x, y, z), flow = u[:3], u[3:].reshape(3, 3)
        jacobian = np.array([[0, 1, 0], [-4 * x * z - 1, 0, 2 * (1 - x**2)], [0, 40, -40]])
        return [y, 2 * (1 - x**2) * z - x, 40 * (y - z), *(jacobian @ flow).ravel()]

    start, period = [*cycle.states.values, *np.eye(3).ravel()], cycle.period.item()
    end = solve_ivp(rates, (0, period), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    np.testing.assert_allclose(end[:3], start[:3], atol=1e-7)
    second = np.sort(abs(np.linalg.eigvals(end[3:].reshape(3, 3))))[1]
    assert cycle.log_multipliers[1] == pytest.approx(np.log(second), abs=1e-3)
    assert cycle.log_multipliers.sum() == pytest.approx(-40 * period, rel=1e-6)
