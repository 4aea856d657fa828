"""The benchmark's models, written again for AUTO, and what both sides need to start."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks.auto import Program, fortran_body

A, H, R, D = 0.45, 0.5, 0.004, 0.01


def _song(x: Any, y: Any, b1: Any, b2: Any, c: Any) -> list[Any]:
    """The growth rates per head of Song et al. (2025)."""
    return [
        (R + b1 * y / (H + y)) * (1 - A * x) - c * y / (H + x) - D,
        (R + b2 * x / (H + x)) * (1 - A * y) - c * x / (H + y) - D,
    ]


def _program(field: Callable[..., Any], states: int, parameters: int) -> Program:
    return Program(fortran_body(field, states, parameters), states)


def song_program() -> Program:
    """The parameters are c and b."""
    return _program(lambda u, p: np.multiply(u, _song(u[0], u[1], p[1], p[1], p[0])), 2, 2)


def asymmetric_song_program(logarithmic: bool) -> Program:
    """The parameter is b1, and c = 0.15."""
    from sympy import exp

    if logarithmic:
        return _program(lambda u, p: _song(exp(u[0]), exp(u[1]), p[0], 1 - p[0], 0.15), 2, 1)
    return _program(lambda u, p: np.multiply(u, _song(u[0], u[1], p[0], 1 - p[0], 0.15)), 2, 1)


def lorenz_program() -> Program:
    """The parameter is rho."""

    def field(u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
        x, y, z = u
        return [10 * (y - x), x * (p[0] - z) - y, x * y - 8 * z / 3]

    return _program(field, 3, 1)


def symmetric_state(b: float, c: float) -> list[float]:
    """The larger equilibrium with x = y, a root of a quadratic."""
    x = np.roots([-A * (R + b), R + b - A * R * H - c - D, (R - D) * H]).max()
    return [float(x)] * 2


def lorenz_state(rho: float) -> list[float]:
    x = (8 * (rho - 1) / 3) ** 0.5
    return [x, x, rho - 1]


def options_for_steps(call: Callable[[bk.Options], Any], steps: int) -> bk.Options:
    """Options with which `call` gives about that many points."""
    options = bk.Options(max_step=1 / steps, max_steps=20 * steps)
    for _ in range(2):
        ratio = call(options).sizes["point"] / steps
        options = bk.Options(max_step=options.max_step * ratio, max_steps=20 * steps)
    return options


def located(result: Any, name: str, codes: Sequence[str] = ("LP", "BP", "HB")) -> np.ndarray:
    """A parameter's values at the special points, by type and then in increasing order."""
    values = result.parameters.sel(parameter=name).values
    return np.concatenate([np.sort(values[result["type"].values == code]) for code in codes])


def located_by_auto(run: Any, codes: Sequence[str] = ("LP", "BP", "HB")) -> np.ndarray:
    return np.concatenate([np.sort(run.of_type(code)[:, 0]) for code in codes])
