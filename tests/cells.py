"""Stiff, slow and oddly scaled models, and ways to ask a diagram what attracts."""

import json

import numpy as np
from classics import values_of
from scipy.integrate import solve_ivp

import bifkit as bk

VAN_DER_POL = bk.Model(
    {"x": "(y + x - x^3/3)/eps", "y": "a - x"},
    {"a": 0, "eps": 1e-3},
    domain={"x": (-3, 3), "y": (-2, 2)},
)
# In Tyson's scaling.
OREGONATOR = bk.Model(
    {"x": "(q*y - x*y + x*(1 - x))/eps", "y": "(f*z - q*y - x*y)/delta", "z": "x - z"},
    {"f": 1, "eps": 0.01, "delta": 1e-4, "q": 2e-4},
    domain={"x": (0, 1), "y": (0, 3000), "z": (0, 1)},
)
HINDMARSH_ROSE = bk.Model(
    {"x": "y - x^3 + 3*x^2 - z + I", "y": "1 - 5*x^2 - y", "z": "r*(4*(x + 1.6) - z)"},
    {"I": 2, "r": 0.001},
    domain={"x": (-3, 3), "y": (-25, 3), "z": (-1, 6)},
)
ROSSLER = bk.Model(
    {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"},
    {"c": 2.5},
    domain={"x": (-15, 15), "y": (-30, 15), "z": (0, 30)},
)


def stable_at(result, kind, name, value):
    """The marked, stable solutions of a kind."""
    rows = (result.kind == kind) & (result.unstable == 0) & (result["type"] == "UZ")
    return result.isel(point=rows.values & (values_of(result, name) == value))


def notes(result):
    return json.loads(result.attrs["notes"])


def period_by_scipy(model, start, duration, section, returns=1):
    """The time of the last `returns` upward passes through the zero of `section`, by LSODA."""

    def event(t, u):
        return section(u)

    event.direction = 1
    run = solve_ivp(
        lambda t, u: model._field.evaluate(u, None, t, model._values),
        *((0, duration), np.array(start, float), "LSODA"),
        events=event,
        rtol=1e-10,
        atol=1e-12,
    )
    return run.t_events[0][-1] - run.t_events[0][-1 - returns]
