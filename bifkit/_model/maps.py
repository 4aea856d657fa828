"""A map x ↦ F(x) as the field F(x) - x, whose zeros are its fixed points."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.angles import wrapped
from bifkit._model.field import Field, digest


class Increment(Field):
    """An angle's increment is the shortest, so a point that gains whole turns is fixed too."""

    discrete = True

    def __init__(self, image: Field, periods: np.ndarray) -> None:
        if image.delay_count:
            raise BifkitError(
                "a map cannot have a delay; add a state that holds the earlier value, "
                "as in {'x': 'r*x*(1 - y)', 'y': 'x'}"
            )
        if image.forced:
            raise BifkitError(
                "a map cannot depend on the time t; add a state that counts the steps, as in "
                "{'n': 'n + 1'}, and make it an angle if the equations repeat with it"
            )
        super().__init__(image.states, image.parameters, (), None, False)
        self.image, self.periods = image, periods
        self.key = image.key and digest(image.key, "map", periods.tolist())
        self.switch_count = image.switch_count

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        change = self.image.rhs(u, lagged, t, p) - u
        return wrapped(change, self.periods, jnp) if self.periods.any() else change

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return wrapped(self.image.evaluate(u, lagged, t, p) - u, self.periods)

    def probe(self, u: Any, lagged: Any, t: Any, p: Any, random: np.random.Generator) -> np.ndarray:
        with np.errstate(all="ignore"):
            change = self.image.probe(u, lagged, t, p, random) - u
            # What is lost in the rounding of a large state says nothing.
            return np.where(np.abs(change) < 1e-5 * np.abs(u), np.nan, change)

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self.image.switches(u, lagged, t, p)


def increment(image: Field, periods: np.ndarray) -> Increment:
    key = ("reduced", "map", periods.tobytes())
    if key not in image.structure:
        image.structure[key] = Increment(image, periods)
    return image.structure[key]
