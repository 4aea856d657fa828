"""Bounded terms whose parts overflow. Values are from mpmath and SciPy."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

BOUNDED = {
    "1/(1 + exp(x))": lambda x: 1 / (1 + mpmath.exp(x)),
    "(1/(1 + exp(-x)))^0.001": lambda x: (1 + mpmath.exp(-x)) ** -mpmath.mpf(0.001),
    "(1 + 2*exp(x))^(-a)": lambda x: (1 + 2 * mpmath.exp(x)) ** -mpmath.mpf(0.002),
    "exp(x)/(1 + exp(x))": lambda x: 1 / (1 + mpmath.exp(-x)),
    "1/(1 + exp(x))^3": lambda x: (1 + mpmath.exp(x)) ** -3,
    "exp(x)/(exp(x) + exp(-x/2))": lambda x: 1 / (1 + mpmath.exp(-1.5 * x)),
    "1/cosh(x)": mpmath.sech,
    "log(1 + exp(x))": lambda x: mpmath.log(1 + mpmath.exp(x)),
    "log1p(exp(x))": lambda x: mpmath.log1p(mpmath.exp(x)),
    "sqrt(3/(2 + exp(x/100)))": lambda x: mpmath.sqrt(3 / (2 + mpmath.exp(x / 100))),
}


def derivatives(text):
    field = bk.Model({"x": text}, {"a": 0.002})._field
    found = [lambda x: field.rhs(x[None], None, 0.0, np.array([0.002]))[0]]
    for _ in range(3):
        found.append(jax.jacfwd(found[-1]))
    return field, jax.jit(lambda x: [each(x) for each in found])


@pytest.mark.parametrize("text", BOUNDED)
def test_steep_sigmoids_have_finite_values_and_derivatives(text):
    field, compiled = derivatives(text)
    assert not field.switch_count

    @settings(max_examples=15, deadline=None, derandomize=True)
    @given(st.sampled_from([-1e5, -800, -45, 0.3, 45, 800, 1e5]) | st.floats(-2000, 2000))
    def check(x):
        with mpmath.workdps(40):
            exact = [float(mpmath.diff(BOUNDED[text], mpmath.mpf(x), k)) for k in range(4)]
        np.testing.assert_allclose(compiled(np.float64(x)), exact, 1e-9, 1e-13)
        value = field.evaluate(np.array([x], float), None, 0.0, np.array([0.002]))
        np.testing.assert_allclose(value, exact[:1], 1e-9, 1e-13)

    check()


@pytest.mark.parametrize(("name", "exact"), [("j", scipy.special.jv), ("i", scipy.special.iv)])
@pytest.mark.parametrize("order", [-3, 0, 1, 12])
def test_compiled_bessel_functions_agree_with_scipy(name, exact, order):
    field = bk.Model({"x": f"bessel{name}({order}, x)"})._field
    x = np.r_[0, 1e-8, 2.404825557695773, np.geomspace(1e-2, 600 if name == "i" else 1e5, 60)]
    x = np.r_[x, -x]
    found = jax.vmap(lambda u: field.rhs(u[None], None, 0.0, np.zeros(0))[0])(x)
    np.testing.assert_allclose(found, exact(order, x), 1e-11, 1e-13)


@pytest.mark.parametrize("term", ["N*(1 + N)^-1", "N*(1/(1 + N))"])
def test_a_reciprocal_of_a_huge_population_keeps_its_derivative(term):
    model = bk.Model(
        {"N": f"N*(4 - 2*N^0.01 + b*({term}))"}, {"b": 100}, domain={"N": (1, 1e200)}, log=["N"]
    )
    np.testing.assert_allclose(bk.equilibria(model).states, [[52.0**100]], 1e-9)
    np.testing.assert_allclose(bk.sweep(model, {"b": [100.0]}).states.squeeze(), 52.0**100, 1e-9)


@pytest.mark.parametrize(
    "analysis",
    [
        bk.equilibria,
        lambda model: bk.sweep(model, {"b": [100.0]}),
        lambda model: bk.diagram(model, {"b": (90, 100)}, cycles=False),
    ],
)
def test_a_term_that_overflows_within_the_domain_is_doubted(analysis):
    model = bk.Model(
        {"N": "N*(4 - 2*N^0.01 + b*N^2/(1 + N^2))"}, {"b": 100}, domain={"N": (1, 1e200)}, log=["N"]
    )
    with pytest.warns(bk.BifkitWarning) as caught:
        analysis(model)
    assert any("leaves the range of float64" in str(each.message) for each in caught)
