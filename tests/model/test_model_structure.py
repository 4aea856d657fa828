"""Invariant zeros and linear conservation laws, in any units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._model.structure import conservation_laws, invariant_states, reduce_field

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
factors = st.sampled_from([1e-6, 1.0, 1e6])

ENZYME = {
    "S": "-k*S*E + m*C",
    "E": "-k*S*E + (m + v)*C",
    "C": "k*S*E - (m + v)*C",
    "P": "v*C",
}
RATES = {"k": 2.0, "m": 0.5, "v": 0.1}


def rescaled(equations, scales, time, with_start):
    """The model in the states X_ = scale * X."""
    pairs = list(zip(equations, scales, strict=True))
    return bk.Model(
        {f"{x}_": f"{scale * time}*({equations[x]})" for x, scale in pairs},
        RATES,
        definitions={x: f"{x}_/{scale}" for x, scale in pairs},
        start=scales if with_start else None,
    )


@seeded
@given(st.lists(factors, min_size=4, max_size=4), factors, st.booleans())
def test_laws_do_not_depend_on_units(scales, time, with_start):
    laws = conservation_laws(rescaled(ENZYME, scales, time, with_start)) * scales
    laws /= laws[[0, 1], [0, 1]][:, None]
    np.testing.assert_allclose(laws, [[1, 0, 1, 1], [0, 1, 1, 0]], rtol=1e-9, atol=1e-12)


@seeded
@given(st.lists(factors, min_size=4, max_size=4), factors, st.booleans())
def test_a_slow_leak_is_no_law(scales, time, with_start):
    leaking = ENZYME | {"P": "v*C - 1e-9*P", "E": ENZYME["E"] + " + 1e-9"}
    assert conservation_laws(rescaled(leaking, scales, time, with_start)).shape == (0, 4)


@seeded
@given(st.lists(factors, min_size=4, max_size=4), factors, st.booleans())
def test_invariant_zeros_do_not_depend_on_units(scales, time, with_start):
    equations = {"A": "A*(1 - A^v) - k*A*B", "B": "B*A + 1e-12", "C": "-C*log(C)", "F": "sin(F)*A"}
    found = invariant_states(rescaled(equations, scales, time, with_start))
    assert found.tolist() == [True, False, True, True]


@seeded
@given(st.integers(0, 10_000))
def test_random_networks_have_the_laws_of_their_stoichiometry(seed):
    random = np.random.default_rng(seed)
    n = random.integers(3, 10)
    changes = random.choice([-1, 0, 0, 0, 1, 2], (n, random.integers(1, n + 2)))
    scales = 10.0 ** random.choice([-6, 0, 6], n)
    definitions = {f"X{i}": f"x{i}/{scale}" for i, scale in enumerate(scales)}
    for k in range(changes.shape[1]):
        i, j = random.choice(n, 2)
        definitions[f"v{k}"] = f"{10 ** random.uniform(-4, 4)}*X{i}*X{j}/(1 + X{i})^{k / 7}"
    sums = ["+".join(f"{c}*v{k}" for k, c in enumerate(row)) for row in changes]
    equations = {f"x{i}": f"{scales[i]}*({sums[i]})" for i in range(n)}
    laws = conservation_laws(bk.Model(equations, definitions=definitions, start=scales)) * scales
    assert len(laws) == n - np.linalg.matrix_rank(changes)
    laws /= np.abs(laws).max(axis=1, keepdims=True)
    np.testing.assert_allclose(laws @ changes, 0, atol=1e-9)


def test_a_law_that_holds_for_one_value_of_a_parameter():
    model = bk.Model({"x": "k*y - x - m*x", "y": "x - k*y"}, {"k": 2, "m": 0})
    assert conservation_laws(model, ["k"]).tolist() == [[1, 1]]
    assert conservation_laws(model, ["m"]).size == 0


def test_a_pulse_breaks_a_law():
    model = bk.Model({"x": "y - x + heav(t - 50)*heav(50.001 - t)", "y": "x - y"})
    assert conservation_laws(model).size == 0


def test_a_stiff_network_of_many_states():
    n, rates = 60, 10 ** np.random.default_rng(1).uniform(-4, 4, 60)
    flow = [f"{rates[i]}*x{i}/(1 + x{i})" for i in range(n)]
    model = bk.Model({f"x{i}": f"{flow[i - 1]} - {flow[i]}" for i in range(n)})
    np.testing.assert_allclose(conservation_laws(model), np.ones((1, n)), rtol=1e-9)


@pytest.mark.parametrize("name", ["song2025", "moore2018", "lakkies", "diaz-marin"])
def test_populations(name):
    assert invariant_states(bk.example(name)).all()
    assert conservation_laws(bk.example(name)).size == 0


def test_the_reduced_field_is_the_field_on_its_level_set():
    model = bk.Model(ENZYME, RATES)
    laws, u = conservation_laws(model), np.array([1.0, 2, 3, 4])
    reduced, p = reduce_field(model._field, laws, [1, 3]), np.array([*model._values, *laws @ u])
    assert reduced.expand(u[[0, 2]], p) == pytest.approx(u)
    assert reduced.evaluate(u[[0, 2]], None, 0.0, p) == pytest.approx([-2.5, 2.2])
    assert np.array(reduced.rhs(u[[0, 2]], None, 0.0, p)) == pytest.approx([-2.5, 2.2])
