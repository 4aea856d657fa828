"""A map x ↦ F(x) as the field F(x) - x, whose zeros are its fixed points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from bifkit._errors import BifkitError
from bifkit._model.angles import wrapped
from bifkit._model.field import Field, digest

LONGEST_PERIOD = 1024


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

    def step(self, u: Any, p: Any, xp: Any = np) -> Any:
        if xp is np:
            return self.image.evaluate(u, None, 0.0, p)
        return self.image.rhs(u, jnp.zeros((0, self.size)), 0.0, p)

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


class Iterated(Field):
    """Fᵏ(x) - x, where k is a further parameter. One kernel then serves orbits of all periods."""

    discrete = True

    def __init__(self, parent: Field) -> None:
        super().__init__(parent.states, [*parent.parameters, "number of steps"], (), None, False)
        assert isinstance(parent, Increment)
        self.parent, self.periods = parent, parent.periods
        self.key = parent.key and digest(parent.key, "iterated")
        self.switch_count = parent.switch_count

    def step(self, u: Any, p: Any, xp: Any = np) -> Any:
        return self.parent.step(u, p[..., :-1], xp)

    def _next(self, u: Any, p: Any, xp: Any) -> Any:
        u = self.step(u, p, xp)
        return wrapped(u, self.periods, xp) if self.periods.any() else u

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        steps = jnp.where(p[-1] <= LONGEST_PERIOD, lax.stop_gradient(p[-1]), 0.0)  # idle lanes
        last = lax.fori_loop(0, steps.astype(int), lambda _, x: self._next(x, p, jnp), u)
        return wrapped(last - u, self.periods, jnp) if self.periods.any() else last - u

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        last, steps = u, np.asarray(p)[..., -1:]
        with np.errstate(all="ignore"):
            for step in range(int(steps.max(initial=1))):
                last = np.where(step < steps, self._next(last, p, np), last)
            return wrapped(last - u, self.periods)

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self.parent.switches(u, lagged, t, p[:-1])


def iterated(field: Field) -> Iterated:
    if (key := ("reduced", "iterated")) not in field.structure:
        field.structure[key] = Iterated(field)
    return field.structure[key]


def increment(image: Field, periods: np.ndarray) -> Increment:
    key = ("reduced", "map", periods.tobytes())
    if key not in image.structure:
        image.structure[key] = Increment(image, periods)
    return image.structure[key]
