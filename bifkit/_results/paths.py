"""What the results of runs in time share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bifkit._model.model import Model


def path_variables(
    model: Model, states: Float[np.ndarray, "time state"], times: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The outputs along a path, if the model has any, and the coordinates of names."""
    names = {"state": np.array(model.states, object)}
    if not model.outputs:
        return {}, names
    values = model._outputs_at(states, model._values, times)
    names["output"] = np.array(list(model.outputs), object)
    return {"outputs": (("time", "output"), values)}, names
