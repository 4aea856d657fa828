"""Checks of a model's delays and forcing period at its parameter values."""

import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.field import Field
from bifkit._model.sampling import Placed, random_states
from bifkit._model.text.expression import Lagged, Name, Node, walk
from bifkit._model.text.resolve import entry

_SAMPLES = 64
_TOLERANCE = 1e-7


def check_delays(field: Field, p: np.ndarray) -> None:
    for tree, value in zip(field.delay_expressions, field.delay_values(p), strict=True):
        if not 0 <= value < np.inf:
            names = [node.name for node in walk([tree]) if isinstance(node, Name)]
            values = ", ".join(f"{name} = {p[field.parameters.index(name)]:g}" for name in names)
            with entry("equations", _first_user(field, tree)):
                raise BifkitError(
                    f"a delay is {value:g}{' at ' + values if values else ''}; delays must be "
                    "finite, and negative delays (which look into the future) are not supported"
                )


def _first_user(field: Field, delay: Node) -> str:
    """The state whose equation has the delay, in a text model."""
    for state, tree in zip(field.states, field.expressions or (), strict=False):
        if any(isinstance(node, Lagged) and node.delay == delay for node in walk([tree])):
            return state
    return ""


def check_period(model: Placed, p: np.ndarray) -> None:
    """Test f(u, t + T) = f(u, t) at random points, relative to how much f varies with t."""
    field = model._field
    if field.period_expression is None:
        return
    if not field.forced:
        raise BifkitError("the model has a period, but its equations do not depend on the time t")
    period = field.period_value(p)
    if not 0 < period < np.inf:
        raise BifkitError(f"the period must be positive and finite, not {period:g}")
    random = np.random.default_rng(0)
    u, lagged = random_states(model, random, 16)
    phases = (np.arange(_SAMPLES) + random.random(_SAMPLES)) / _SAMPLES
    turns = random.choice([0, 0, 1, 2, 7], _SAMPLES)
    times = period * (phases + turns)[:, None]
    now, later = (field.evaluate(u, lagged, t, p) for t in (times, times + period))
    usable = np.isfinite(now).all(axis=0) & np.isfinite(later).all(axis=0)
    now, later = np.where(usable, now, 0.0), np.where(usable, later, 0.0)
    allowed = _TOLERANCE * np.ptp(now, axis=0) + 1e-11 * np.abs(now).max(axis=0)
    wrong = np.abs(later - now).max(axis=0) > allowed
    # Most points must agree on the verdict: rounding can spoil one that is far out of scale.
    failing = wrong.sum(axis=0) > usable.sum(axis=0) // 8
    if failing.any():
        raise BifkitError(
            f"the equation for {field.states[int(failing.argmax())]} does not repeat with the "
            f"period {period:.10g}; give the period exactly, as an expression such as "
            "'2*pi/omega', or remove it"
        )
