"""Textbook models, and ways to read a result. The models are those of the demos of AUTO-07p
(Doedel and Oldeman), of Kuznetsov's Elements of Applied Bifurcation Theory, and of DDE-BIFTOOL."""

import json

import numpy as np

import bifkit as bk

REACTION = bk.Model(
    {"u1": "-u1 + D*(1-u1)*exp(u2)", "u2": "-u2 + D*B*(1-u1)*exp(u2) - beta*u2"},
    {"D": 0.1, "B": 14, "beta": 2},
    domain={"u1": (0, 1), "u2": (0, 15)},
)
CIRCUIT = bk.Model(
    {
        "x": "(-(beta+nu)*x + beta*y - a3*x^3 + b3*(y-x)^3)/r",
        "y": "beta*x - (beta+gamma)*y - z - b3*(y-x)^3",
        "z": "y",
    },
    {"nu": -0.9, "beta": 0.5, "gamma": -0.6, "r": 0.6, "a3": 0.328578, "b3": 0.933578},
    domain=dict.fromkeys("xyz", (-2, 2)),
)
LORENZ84 = bk.Model(
    {
        "X": "-Y^2 - Z^2 - 0.25*X + 0.25*F - 0.987*W^2",
        "Y": "X*Y - X*Z - Y + 0.25",
        "Z": "X*Y + X*Z - Z",
        "W": "-1.04*W + 0.987*W*X + S",
    },
    {"F": 2, "S": 0.04},
    domain=dict.fromkeys("XYZW", (-3, 3)),
)
CUSP = bk.Model({"x": "mu + lam*x - x^3"}, {"mu": 0, "lam": 1}, domain={"x": (-3, 3)})
# Its cycles are circles of period 2π/omega, where m + b r² - r⁴ = 0 with m = mu - s*mu².
BAUTIN = bk.Model(
    {"x": "g*x - (omega - k*x)*y", "y": "g*y + (omega - k*x)*x"},
    {"mu": 0.1, "b": -1, "omega": 1, "k": 0, "s": 0, "shift": 0},
    definitions={"g": "shift + mu*(1 - s) - s*mu^2 + b*(x^2 + y^2) - (x^2 + y^2)^2"},
    domain={"x": (-2, 2), "y": (-2, 2)},
)


def places(result, code, *columns):
    """The free parameters (or these columns) at the points of a type, in increasing order."""
    table = bk.special_points(result)
    columns = list(columns or json.loads(result.attrs["over"]))
    values = table[table["type"] == code][columns].to_numpy(float)
    values = values[np.lexsort(np.round(values, 7).T[::-1])]
    return values[:, 0] if len(columns) == 1 else values


def assert_points(result, tolerance, **expected):
    """The result has these special points and no others, marks apart."""
    assert set(result["type"].values) - {"", "UZ"} == set(expected)
    for code, values in expected.items():
        found = places(result, code)
        assert found.shape == np.shape(values), (code, found)
        np.testing.assert_allclose(found, values, rtol=0, atol=tolerance, err_msg=code)


def of_kind(result, kind):
    return result.isel(point=result["kind"].values == kind)


def values_of(result, name):
    return result["parameters"].sel(parameter=name).values


def branch_count(result, kind):
    return np.unique(of_kind(result, kind)["branch"]).size


def censuses(result, *names):
    return sorted(zip(*(result[name].values.tolist() for name in names), strict=True))
