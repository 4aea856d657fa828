"""A model made ready for integration in time: its sizes, its invariants and its start."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from bifkit._dynamics.derivatives import linear_at
from bifkit._dynamics.dynamics import dynamics_of
from bifkit._dynamics.state_space import StateSpace, whole_space
from bifkit._errors import BifkitError
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.history import History
from bifkit._model.field import Field
from bifkit._model.model import Model, State
from bifkit._model.sampling import state_scales
from bifkit._model.structure import conservation_laws

Start = State | Callable[[float], State]


@dataclass(frozen=True)
class Motion:
    """A state space at the parameters p. States are in the user's units, and `scale` is each
    one's typical size."""

    space: StateSpace
    p: Float[np.ndarray, " parameter"]
    scale: Float[np.ndarray, " state"]
    tolerance: float

    @property
    def field(self) -> Field:
        return self.space.field

    @property
    def invariant(self) -> np.ndarray:
        """The states that keep their sign, and are integrated in their logarithm."""
        return self.space.invariant | self.space.log

    @property
    def delayed(self) -> bool:
        return bool(self.field.delay_count and self.field.delay_values(self.p).any())

    def run(
        self, start: np.ndarray | History, t0: float = 0.0, escape: np.ndarray | float = np.inf
    ) -> Trajectory:
        return self.space.dynamics.run(
            self.p, start,
            log=self.invariant, scale=self.scale, tolerance=self.tolerance, t0=t0, escape=escape,
            periods=self.space.periods,
        )  # fmt: skip

    def rates(self, u: np.ndarray) -> np.ndarray:
        return self.space.dynamics.rates(u, self.p)

    def jacobians(self, u: Float[np.ndarray, "row n"]) -> Float[np.ndarray, "row lag n n"]:
        """The derivatives by the present and delayed states, at t = 0."""
        plain = (
            replace(self.space, log=self.space.log & False) if self.space.log.any() else self.space
        )
        return np.nan_to_num(linear_at(plain, u, self.p).blocks, posinf=1e150, neginf=-1e150)

    def spectrum(self, u: np.ndarray) -> np.ndarray:
        """The eigenvalues or characteristic roots at an equilibrium, rightmost first."""
        dynamics = self.space.dynamics
        values = dynamics.exponents(dynamics.linear(self.jacobians(u[None]), self.p))[0][0]
        return values[np.isfinite(values)] if np.isfinite(values[0]) else values[:1]

    def reduced(self, u: np.ndarray, spare: Iterable[int]) -> "Motion | None":
        """See `StateSpace.reduced`."""
        space = self.space.reduced(conservation_laws(self.space.model, free=()), u, spare)
        scale, tolerance = self.scale, self.tolerance
        return Motion(space, space.values, scale[space.kept], tolerance) if space else None


def checked_start(model: Model, start: Start | None, t0: float) -> np.ndarray | History:
    """A state, or for a delay equation perhaps a history, in the model's order."""
    if start is None:
        if model.start is None:
            raise BifkitError("give a start, since the model has none")
        start = model.start
    if not callable(start):
        checked: np.ndarray | History = model._state_vector(start)
    elif not model._field.delay_count:
        raise BifkitError("the start must be a state: only a delay equation takes a function")
    else:
        checked = _checked_history(model, start)
    u = checked(t0) if callable(checked) else checked
    field, p = model._field, model._values
    pasts = [checked(t0 - delay) if callable(checked) else u for delay in field.delay_values(p)]
    rates = field.evaluate(u, np.reshape(pasts, (-1, u.size)), t0, p)
    if not np.isfinite(rates).all():
        index = int(np.isfinite(rates).argmin())
        raise BifkitError(
            f"the equation for {model.states[index]} gives {rates[index]} at the start"
        )
    return checked


def _checked_history(model: Model, function: Callable[[float], State]) -> History:
    def history(time: float) -> np.ndarray:
        try:
            return model._state_vector(function(time))
        except Exception as error:
            raise BifkitError(f"the history fails at t = {time:g}: {error}") from error

    return history


def motion_of(model: Model, scale: np.ndarray, tolerance: float) -> Motion:
    space = whole_space(model)
    return Motion(space, space.values, np.where(space.periods, space.periods / 4, scale), tolerance)


def natural_sizes(model: Model, u: np.ndarray, t: float, duration: float) -> np.ndarray:
    """How large each state is, or soon will be, whatever its units. Zero where nothing tells.

    A state that starts at or near zero takes its size from the terms that drive it, over the
    fastest time scale. Otherwise the absolute tolerance could be below their rounding.
    """
    guess = np.where(u != 0, np.abs(u), np.abs(state_scales(model)))
    with np.errstate(all="ignore"):
        around = np.vstack([u, u + np.diag(1e-6 * guess)])
        rates = dynamics_of(model._field).rates(around, model._values, t)
        jacobian = np.nan_to_num((rates[1:] - rates[0]).T / (1e-6 * guess), posinf=0, neginf=0)
        speeds = np.abs(np.nan_to_num(rates[0], posinf=0, neginf=0))
        fastest = max(
            np.sqrt(np.abs(jacobian * jacobian.T).max()),
            (speeds / guess)[u != 0].max(initial=0),
            1 / duration,
        )
        sizes = np.abs(u)
        if 0 < fastest < np.inf:
            sizes = np.maximum(sizes, 0.01 * speeds / fastest)
            for _ in range(min(u.size, 4)):
                sizes = np.maximum(sizes, 0.01 * np.abs(jacobian) @ sizes / fastest)
    return np.where(np.isfinite(sizes), sizes, np.abs(u))


def scale_at(model: Model, u: np.ndarray, t: float = 0.0, duration: float = np.inf) -> np.ndarray:
    sizes = natural_sizes(model, u, t, duration)
    return np.where(sizes > 0, sizes, np.abs(state_scales(model)))


def motion_from(model: Model, u: np.ndarray, tolerance: float) -> Motion:
    """The motion for a run of unknown length from `u`, with its conserved totals eliminated."""
    motion = motion_of(model, scale_at(model, u), tolerance)
    # Populations are kept if possible, since only kept states are integrated in their logarithm.
    return motion.reduced(u, np.lexsort((-motion.scale, motion.invariant))) or motion
