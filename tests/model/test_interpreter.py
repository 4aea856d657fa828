"""The shared interpreter agrees with a model's own code, and spares an edited model compiling."""

import jax
import numpy as np
import pytest

import bifkit as bk
from bifkit._dynamics.derivatives import linearise, real_forms
from bifkit._dynamics.state_space import make_space
from bifkit._model import code
from bifkit._model.taped import taped

_UNARY = "exp(-({})^2)", "sin({})", "cos({})", "tanh({})", "log(1 + ({})^2)", "abs({})", "-({})"
_UNARY += "sqrt(1 + ({})^2)", "(2 + sin({}))^a", "1/(1 + exp(40*({})))", "cosh(tanh({}))"
_UNARY += "({0})/(exp({0}) - 1)", "(1 + ({})^2)^-3", "heav({})"
_BINARY = "({}) + ({})", "({}) - ({})", "({})*({})", "({})/(2 + cos({}))", "max({}, {})"
_BINARY += "min({}, {})", "(2 + sin({}))^tanh({})"


def formula(random, depth):
    if not depth:
        return random.choice(["x", "y", "a*x", "y - b", "x*y"])
    count = random.integers(1, 3)
    parts = [formula(random, depth - 1) for _ in range(count)]
    return random.choice((_UNARY, _BINARY)[count - 1]).format(*parts)


def derivatives(model, v, directions):
    box = np.array([[1e-3, 1e-3], [9.0, 9.0]])
    space = make_space(model, bk.Options(), box, {"a": (0, 2)})
    p = np.tile(space.values, (len(v), 1))
    return [*linearise(space, v, p)[:3], *real_forms(space, v, p, [directions])]


@pytest.mark.parametrize("seed", range(6))
def test_random_formulas_agree_up_to_third_derivatives(seed):
    random = np.random.default_rng(seed)
    equations = {"x": f"x*({formula(random, 3)})", "y": formula(random, 3)}
    model = bk.Model(equations, {"a": 0.7, "b": 0.3}, log=["x"] * (seed % 2))
    v, *directions = random.uniform(0.1, 1.5, (4, 5, 1, 2))
    assert taped(model._field) is not None
    with code.interpreting():
        shared = derivatives(model, v, directions)
    for ours, own in zip(shared, derivatives(model, v, directions), strict=True):
        np.testing.assert_allclose(ours, own, rtol=1e-9, atol=1e-11 * (1 + np.abs(own).max()))


def prey(uptake):
    equations = {"x": f"x*(1 - x/K) - y*{uptake}", "y": f"y*({uptake} - m)"}
    return bk.Model(equations, {"K": 1, "m": 0.5}, domain={"x": (0, 9), "y": (0, 9)})


def test_an_edited_model_compiles_nothing(monkeypatch):
    bk.diagram(prey("x/(1 + x)"), {"K": (0.2, 4)})
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("it compiled"))
    found = bk.special_points(bk.diagram(prey("(1 - exp(-x))"), {"K": (0.2, 4)}))
    # The prey's isocline x(1 - x/K)/(1 - exp(-x)) has its top at x = log 2.
    x = np.log(2)
    np.testing.assert_allclose(np.sort(found["K"]), [x, x * (2 - x) / (1 - x)], rtol=1e-9)


def test_a_change_to_own_code_within_a_diagram_changes_nothing(monkeypatch):
    model, over = prey("x/(1 + x)"), {"K": (0.2, 4)}
    shared = bk.special_points(bk.diagram(model, over))
    monkeypatch.setattr(code, "_INSTRUCTIONS_A_SECOND", 100)
    mixed = bk.special_points(bk.diagram(model, over))
    assert any("walk" in str(name) for name in model._field.kernels)
    assert list(mixed["type"]) == list(shared["type"]) == ["BP", "HB"]
    np.testing.assert_allclose(mixed["K"], [1, 3], rtol=1e-9)


def test_a_function_with_no_instruction_keeps_its_own_code():
    model = bk.Model({"x": "a - atan2(x, 1)"}, {"a": 0.0}, domain={"x": (-3, 3)})
    result = bk.diagram(model, {"a": (-1, 1)}, marks={"a": [0.5]})
    assert taped(model._field) is None
    np.testing.assert_allclose(bk.special_points(result)["x"], [np.tan(0.5)], rtol=1e-10)


def test_multipliers_of_eight_states():
    """At this size, a kernel that closed over its tape made JAX 0.10 abort the process."""
    equations = {"x": "m*x - y - x*(x^2 + y^2)", "y": "x + m*y - y*(x^2 + y^2)"}
    equations |= {f"z{k}": f"x - {k}*z{k}/10" for k in range(1, 7)}
    model = bk.Model(equations, {"m": 0.0}, domain=dict.fromkeys(equations, (-3, 3)))
    result = bk.diagram(model, {"m": (-0.2, 0.5)}, marks={"m": [0.4]})
    cycle = (result.type == "UZ") & (result.kind == "cycle")
    expected = np.exp(-2 * np.pi * np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8]))
    found = np.sort(result.multipliers_real[cycle].values.ravel())[::-1]
    np.testing.assert_allclose(found[found < 0.99], expected, rtol=1e-5)
