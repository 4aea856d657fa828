"""Results written down from closed forms, for tests that need no analysis."""

import json

import numpy as np
import xarray as xr


def _texts(values, size):
    return ("point", np.array(np.broadcast_to(np.array(values, object), size)))


def branch(number, kind, parameters, states, unstable, special=(), radius=0.0, **columns):
    """`special` holds (position, label) pairs. A cycle is a circle round `states`."""
    parameters, states = (np.stack(np.broadcast_arrays(*each), -1) for each in (parameters, states))
    size = len(parameters)
    states, radius = np.broadcast_to(states, (size, 2)), np.reshape(radius, (-1, 1))
    labels, unstable = np.full(size, "", object), np.broadcast_to(unstable, size).astype(np.int32)
    for position, label in special:
        labels[position] = label
    words = ("stable cycle", "unstable cycle") if kind == "cycle" else ("stable node", "saddle")
    measures = dict.fromkeys(("period", "frequency", "lyapunov_coefficient", "error"), np.nan)
    return xr.Dataset(
        {
            "parameters": (("point", "parameter"), parameters),
            "states": (("point", "state"), states + radius * [1, 0]),
            "states_min": (("point", "state"), states - radius),
            "states_max": (("point", "state"), states + radius),
            "branch": ("point", np.full(size, number, np.int32)),
            "kind": _texts(kind, size),
            "type": _texts([label.rstrip("0123456789") for label in labels], size),
            "label": _texts(labels, size),
            "unstable": ("point", unstable),
            "stability": _texts(np.where(unstable > 0, words[1], words[0]), size),
            **{k: ("point", np.broadcast_to(v, size)) for k, v in (measures | columns).items()},
        }
    )


def result(branches, over, states=("x", "y"), parameters=("mu", "b"), log=(), **attrs):
    table = xr.concat(branches, "point")
    table = table.assign_coords(state=list(states), parameter=list(parameters))
    model = {"states": states, "parameters": dict.fromkeys(parameters, 1.0), "log": log}
    records = {"model": model, "over": over, "across": {}, "warnings": [], **attrs}
    return table.assign_attrs(
        format_version=1, analysis="diagram", **{k: json.dumps(v) for k, v in records.items()}
    )


def bautin(states=("x", "y"), parameters=("mu", "b")):
    """r' = r (mu + 2 r^2 - r^4), angle' = 1: a subcritical Hopf point, and a fold at mu = -1."""
    mu, r = np.linspace(-2, 2, 41), np.linspace(0, 1.6, 33)
    origin = branch(0, "equilibrium", (mu, 2.0), (0.0, 0.0), 2 * (mu > 1e-9), [(20, "HB1")])
    unstable = (r > 0) & (r < 1 - 1e-9)
    cycles = branch(
        1,
        "cycle",
        (r**4 - 2 * r**2, 2.0),
        (0.0, 0.0),
        unstable,
        [(20, "LPC1")],
        r,
        period=2 * np.pi,
    )
    table = result([origin, cycles], {parameters[0]: (-2, 2)}, states, parameters)
    time, nan = np.linspace(0, 2 * np.pi, 65), np.full((33, 2), np.nan)
    circle = np.column_stack([np.cos(time), np.sin(time)])
    multipliers = np.column_stack([np.ones(33), np.exp(8 * np.pi * r**2 * (1 - r**2))])
    on_modes = {
        "eigenvalues_real": np.r_[np.column_stack([mu, mu]), nan],
        "eigenvalues_imag": np.r_[np.tile([1.0, -1.0], (41, 1)), nan],
        "multipliers_real": np.r_[np.full((41, 2), np.nan), multipliers],
        "multipliers_imag": np.r_[np.full((41, 2), np.nan), np.zeros((33, 2))],
    }
    return table.assign(
        **{name: (("point", "mode"), values) for name, values in on_modes.items()},
        orbit_start=("point", np.r_[np.zeros(41, int), 65 * np.arange(33)]),
        orbit_size=("point", np.r_[np.zeros(41, int), np.full(33, 65)]),
        orbit_time=("node", np.tile(time, 33)),
        orbit_states=(("node", "state"), np.concatenate([each * circle for each in r])),
        coefficients=(("special", "coefficient"), [[2.0, np.nan], [np.nan, -8.0]]),
    ).assign_coords(special=["HB1", "LPC1"], coefficient=["l1", "b"])


def bautin_plane():
    """r' = r (mu + b r^2 - r^4) in (mu, b). Each curve is there twice, as in a symmetric model."""
    curves = []
    for size in (41, 57):
        b, special = np.linspace(-2, 2, size), [(size // 2, f"GH{len(curves) // 2 + 1}")]
        curves.append(
            branch(len(curves), "HB", (0.0, b), (0, 0), 0, special, lyapunov_coefficient=b)
        )
        b = np.linspace(0, 2, size)
        curves.append(branch(len(curves), "LPC", (-(b**2) / 4, b), (0, 0), 0))
    mu, b = np.linspace(-1.5, 1, 300), np.linspace(-2, 2, 200)
    regime = np.where(mu[:, None] > 0, 1, 2 * ((b > 0) & (mu[:, None] > -(b**2) / 4)))
    words = ["one stable equilibrium", "one stable cycle", "both, and an unstable cycle"]
    return (
        result(curves, {"mu": (-1.5, 1), "b": (-2, 2)})
        .assign(regime=(("mu", "b"), regime), description=("regime_id", np.array(words, object)))
        .assign_coords(mu=mu, b=b, regime_id=[0, 1, 2])
    )
