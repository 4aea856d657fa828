"""What a file reports and folds. The equations stand without it, so a fault is only a warning."""

import math
from collections.abc import Mapping

from bifkit._errors import BifkitError
from bifkit._model.formats.xppaut.values import SIGNED
from bifkit._model.model import Model
from bifkit._model.text.expression import Lagged, walk
from bifkit._model.text.resolve import Scope

_ROUNDED = 1e-3  # files write 2π as 6.28 or better


def with_outputs(model: Model, outputs: Mapping[str, str], doubts: list[str]) -> Model:
    if not outputs:
        return model
    scope, kept = Scope(model.states, tuple(model.parameters), model.definitions), {}
    for name, text in outputs.items():
        try:
            if any(isinstance(node, Lagged) for node in walk([scope.resolve(text)])):
                raise BifkitError("it uses a delayed state")
            kept[name] = text
        except BifkitError as error:
            doubts.append(f"aux {name} is no output: {error}")
    try:
        return model.replace(outputs=kept)
    except BifkitError as error:
        doubts.append(f"the aux quantities are no outputs: {error}")
        return model


def with_angles(model: Model, folded: list[str], doubts: list[str]) -> Model:
    """`folded` are the states named by `@ fold=`. Their period is `tor_per`, or 2π."""
    options = model.metadata["options"]
    period = next((value for key, value in options.items() if key.startswith("tor_per")), None)
    leading = SIGNED.match(period or "")
    periods = [float(leading[0]) if leading else 0.0 if period else 2 * math.pi]
    halves = round(periods[0] / math.pi, 0)
    if halves > 0 and math.isclose(periods[0], halves * math.pi, rel_tol=_ROUNDED):
        periods.insert(0, halves * math.pi)
    angles: dict[str, float | str] = {}
    for name in folded:
        for each in periods:
            try:
                angles |= model.replace(angles={name: each}).angles
                break
            except BifkitError as error:
                fault = str(error).partition("; give")[0]
        else:
            doubts.append(f"fold={name} is passed over: {fault}")
    return model.replace(angles=angles) if angles else model
