"""Coefficients at BT, ZH and HH, and the saddles of homoclinic orbits, against closed forms."""

import numpy as np
import pytest
from classics import assert_points, places

import bifkit as bk

# ALONG·ACROSS = 0 in their first 3, 4 or 5 entries, which gives the shear an explicit inverse.
ALONG, ACROSS = np.array([1, -0.5, 0.75, 0.5, 0]), np.array([0.5, -0.5, -1, 0, 0.75])
SHEARS = pytest.mark.parametrize("k", [0, 0.6], ids=["plain", "sheared"])


def sheared(**rates):
    """The system w' = rates in the states x = w + k ALONG (h + h² + h³), h = ACROSS·w = ACROSS·x.

    Only the linear part of this change affects the coefficients: it stretches the eigenvectors.
    """
    rows = list(zip(rates, ALONG, ACROSS, strict=False))
    definitions = {
        "h": " + ".join(f"({c})*x_{w}" for w, _, c in rows),
        "h_rate": " + ".join(f"({c})*({rates[w]})" for w, _, c in rows),
    } | {w: f"x_{w} - k*({d})*(h + h^2 + h^3)" for w, d, _ in rows}
    equations = {f"x_{w}": f"{rates[w]} + k*({d})*(1 + 2*h + 3*h^2)*h_rate" for w, d, _ in rows}
    domain = dict.fromkeys(equations, (-1, 1))
    return bk.Model(equations, {"m1": 0, "m2": 0, "k": 0}, definitions=definitions, domain=domain)


def stretches(model):
    """The lengths, in the model's states, of the unit vectors of w."""
    n = len(model.states)
    return np.linalg.norm(
        np.eye(n) + model.parameters["k"] * np.outer(ALONG, ACROSS)[:n, :n], axis=0
    )


def amplitude_squared(lengths):
    """|z|²/(u² + v²), where u e1 + v e2 = z q + conj(z q) and q is e1 - i e2 scaled to length 1."""
    return np.sum(lengths**2) / 4


def at_the_origin(model, follow, code, *columns, names=("m1", "m2")):
    """These columns at the one point of this type, which lies at m1 = m2 = 0."""
    over = dict.fromkeys(names, (-0.1, 0.13))
    result = bk.continuation(model, over, np.zeros(len(model.states)), follow=follow)
    np.testing.assert_allclose(places(result, code), [[0, 0]], atol=1e-9)
    return places(result, code, *columns)[0]


def assert_up_to_one_sign(found, expected):
    """Reversing the null vector reverses all of them, so their relative signs are invariant."""
    np.testing.assert_allclose(found * np.sign(found[0] * expected[0]), expected, rtol=1e-8)


DOUBLE_ZERO = sheared(
    u="v + 0.4*u^2 + u*s",
    v="m1 + m2*v + 1.5*u^2 - 2.1*u*v + 0.7*v^2 + v*s",
    s="-2*s + u^2",
)
ZERO_HOPF = sheared(
    w="m1 + 1.5*w^2 - 0.8*(u^2 + v^2) + w*s",
    u="(m2 + 0.6*w)*u - (1.7 + 0.9*w)*v + s*v",
    v="(m2 + 0.6*w)*v + (1.7 + 0.9*w)*u + w^2",
    s="-2*s + w*u",
)
DOUBLE_HOPF = sheared(
    u="(m1 - (u^2 + v^2) + 0.5*(y^2 + z^2) + 0.6*s)*u - (1.3 + s)*v",
    v="(m1 - (u^2 + v^2) + 0.5*(y^2 + z^2) + 0.6*s)*v + (1.3 + s)*u",
    y="(m2 - 2*(u^2 + v^2) + 0.3*(y^2 + z^2) - 0.8*s)*y - (2.1 + u^2 + v^2)*z",
    z="(m2 - 2*(u^2 + v^2) + 0.3*(y^2 + z^2) - 0.8*s)*z + (2.1 + u^2 + v^2)*y",
    s="-2*s + (u^2 + v^2) + 3*(y^2 + z^2)",
)


@SHEARS
@pytest.mark.parametrize("follow", ["LP", "HB"])
def test_a_and_b_at_a_double_zero(k, follow):
    # u'' = v' + 0.8 u u' + ..., and s acts only at third order.
    model = DOUBLE_ZERO.with_parameters(k=k, m1=-0.01, m2=-0.05)
    found = at_the_origin(model, follow, "BT", "a", "b")
    assert_up_to_one_sign(found, np.array([1.5, -2.1 + 0.8]) / stretches(model)[0])


@pytest.mark.parametrize("tau", [1, 0.4])
def test_a_and_b_at_a_double_zero_of_a_delay_equation(tau):
    # Taylor's series of x(t - tau) gives x'' = (2/tau) (A + B) x² - 2 B x x' + (tau/3) x''' + ...,
    # in which x''' = 2 a x x'.
    A, B = 1.5, -0.4
    model = bk.Model(
        {"x": "m1 + (1/tau + m2)*(x - x(t - tau)) + A*x^2 + B*x*x(t - tau)"},
        {"m1": -0.01, "m2": -0.05, "tau": tau, "A": A, "B": B},
        domain={"x": (-1, 1)},
    )
    found = at_the_origin(model, "LP", "BT", "a", "b")
    assert_up_to_one_sign(found, [2 * (A + B) / tau, 4 * (A + B) / 3 - 2 * B])


@SHEARS
@pytest.mark.parametrize("follow", ["LP", "HB"])
def test_the_quadratic_terms_at_a_zero_hopf_point(k, follow):
    model = ZERO_HOPF.with_parameters(k=k, m1=-0.01, m2=-0.05)
    found = at_the_origin(model, follow, "ZH", "g200", "g011", "g110", "frequency")
    lengths = stretches(model)
    null, wave = lengths[0], amplitude_squared(lengths[1:3])
    assert_up_to_one_sign(found[:3], [1.5 / null, -0.8 * null / wave, 0.6 / null])
    assert found[3] == pytest.approx(1.7, rel=1e-8)


@SHEARS
@pytest.mark.parametrize("first", [0, 1])
def test_the_cubic_terms_at_a_double_hopf_point(k, first):
    # On the centre manifold s = (r1² + 3 r2²)/2, which changes the sign of p22.
    cubic = np.array([[-1, 0.5], [-2, 0.3]]) + np.outer([0.6, -0.8], [0.5, 1.5])
    order = [first, 1 - first]  # mode 1 is that of the curve
    model = DOUBLE_HOPF.with_parameters(k=k, m1=-0.01, m2=-0.05)
    columns = "frequency", "frequency_2", "p11", "p12", "p21", "p22"
    found = at_the_origin(model, "HB", "HH", *columns, names=[f"m{j + 1}" for j in order])
    lengths = stretches(model)
    cubic /= [amplitude_squared(lengths[:2]), amplitude_squared(lengths[2:4])]
    np.testing.assert_allclose(found[:2], np.array([1.3, 2.1])[order], rtol=1e-8)
    np.testing.assert_allclose(found[2:], cubic[np.ix_(order, order)].ravel(), rtol=1e-8)


# Sandstede's planar model has the loop y² = x² (1 - x) at m = 0 for every a. It drives a damped
# rotation, so the origin has the eigenvalues a + 1, a - 1 and -c ± 1.7i.
LOOP = bk.Model(
    {
        "x": "a*x + y - a*x^2 + m*x*(2 - 3*x)",
        "y": "x + a*y - 1.5*x^2 - 1.5*a*x*y - 2*m*y",
        "u": "-c*u - 1.7*v + x",
        "v": "1.7*u - c*v",
    },
    {"a": -0.5, "m": 0, "c": 3},
    domain=dict.fromkeys("xyuv", (-2, 2)),
)


@pytest.mark.parametrize(("c", "neutral"), [(3, 0), (0.7, -0.3)], ids=["saddle", "saddle-focus"])
def test_a_homoclinic_curve_passes_a_neutral_saddle(c, neutral):
    # The leading rates cancel where a + 1 = min(1 - a, c).
    model = LOOP.with_parameters(c=c)
    orbit = bk.simulate(model, [1e-6, 1e-6, 0, 0], np.linspace(0, 38, 1000))
    result = bk.continuation(model, {"a": (-0.6, 0.2), "m": (-1, 1)}, orbit)
    assert_points(result, 1e-9, NSH=[[neutral, 0]])
    found = places(result, "NSH", "saddle_quantity", "saddle_ratio")
    np.testing.assert_allclose(found, [[0, 1]], atol=1e-9)


@pytest.mark.parametrize(("c", "stable", "frequency"), [(0.7, -0.7, 1.7), (3, -1.5, np.nan)])
def test_a_saddle_has_a_frequency_only_if_its_complex_pair_leads(c, stable, frequency):
    model, unstable = LOOP.with_parameters(c=c, m=0.03), 0.5
    result = bk.continuation(model, {"m": (-0.05, 0.05)}, [0.7, 0, 0, 0], follow="cycle")
    assert_points(result, 1e-9, HOM=[0])
    columns = ["saddle_quantity", "saddle_ratio", "saddle_frequency"]
    found = bk.special_points(result).reindex(columns=columns).loc["HOM1"]
    np.testing.assert_allclose(found, [stable + unstable, -stable / unstable, frequency], rtol=1e-8)


@pytest.mark.parametrize("height", [3, 300])
@pytest.mark.parametrize(
    ("damping", "rate"), [("m*y - 0.02*y^3", -1), ("y*(m + 0.05*x^2)", 1)], ids=["super", "sub"]
)
def test_the_smallest_cycles_in_the_plane_have_their_multiplier(damping, rate, height):
    """By averaging, its logarithm is -2πm."""
    domain = {"x": (-6, 6), "y": (-height, height)}
    model = bk.Model({"x": "y", "y": f"-x + {damping}"}, {"m": 0}, domain=domain)
    result = bk.diagram(model, {"m": (-0.06, 0.04)})
    assert list(bk.special_points(result)["type"]) == ["HB"]
    m, logs = result.parameters.values[:, 0], np.nansum(result.log_multipliers.values, axis=1)
    small = (result.kind.values == "cycle") & (abs(m) > 1e-9) & (abs(m) < 1e-5)
    assert small.sum() > 2 and (np.sign(logs[small]) == rate).all()
    np.testing.assert_allclose(logs[small], -2 * np.pi * m[small], rtol=1e-2)


@pytest.mark.parametrize("tau", [0.0, 0.4, 1.3])
def test_a_delay_slows_the_normal_forms_of_a_zero_root(tau):
    """The zero root has Δ'(0) = 1 + τ/2. y follows x², which adds to the cubic term."""
    feedback = "0.5*(x(t - tau) - x)" if tau else "0"
    box, slowing = {"x": (-1, 1), "y": (-1, 1)}, 1 + tau / 2
    points = []
    for rate in ("m - 3*x^2", "m*x - x^3 - 4*x*y"):
        model = bk.Model(
            {"x": f"{rate} + {feedback}", "y": "x^2 - 2*y"}, {"m": 0.1, "tau": tau}, domain=box
        )
        points.append(bk.diagram(model, {"m": (-0.1, 0.1)}, cycles=False).coefficients)
    assert abs(points[0].sel(special="LP1", coefficient="a")) == pytest.approx(3 / slowing)
    assert points[1].sel(special="BP1", coefficient="c") == pytest.approx(-3 / slowing)
