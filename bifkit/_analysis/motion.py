"""A model made ready for integration in time: its sizes, its invariants and its start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bifkit import _runtime
from bifkit._errors import BifkitError
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.history import History
from bifkit._model.field import Field
from bifkit._model.model import Model, State
from bifkit._model.sampling import state_scales
from bifkit._model.structure import ReducedField, conservation_laws, invariant_states, reduce_field
from bifkit._systems import spectra, stability

Start = State | Callable[[float], State]


@dataclass(frozen=True)
class Motion:
    field: Field
    p: np.ndarray
    invariant: np.ndarray  # the states whose zero is invariant
    scale: np.ndarray
    tolerance: float

    def run(
        self, start: np.ndarray | History, t0: float = 0.0, escape: np.ndarray | float = np.inf
    ) -> Trajectory:
        return Trajectory(
            self.field, self.p, start,
            log=self.invariant, scale=self.scale, tolerance=self.tolerance, t0=t0, escape=escape,
        )  # fmt: skip

    @property
    def delayed(self) -> bool:
        return bool(self.field.delay_count and self.field.delay_values(self.p).any())

    def rates(self, u: np.ndarray, t: Any = 0.0) -> np.ndarray:
        """du/dt [..., n], where the history is constant."""
        shape = (*u.shape[:-1], self.field.delay_count, u.shape[-1])
        return self.field.evaluate(u, np.broadcast_to(u[..., None, :], shape), t, self.p)

    def jacobians(self, states: np.ndarray) -> np.ndarray:
        """[k, 1 + delays, n, n]: the derivatives by the present and delayed states, at t = 0."""
        field = self.field

        def jacobian(u: Any, p: Any) -> Any:
            both = jax.numpy.broadcast_to(u, (1 + field.delay_count, field.size))
            return jax.jacfwd(lambda x: field.rhs(x[0], x[1:], 0.0, p))(both).swapaxes(0, 1)

        kernel = _runtime.kernel(field, "jacobians", lambda: jax.vmap(jacobian, (0, None)), True)
        block = 128 if field.size <= 4 else 1
        blocks = np.resize(states, (-(-len(states) // block), block, field.size))
        found = np.concatenate([kernel(each, self.p) for each in blocks])[: len(states)]
        return np.nan_to_num(found, posinf=1e150, neginf=-1e150)

    def spectrum(self, u: np.ndarray) -> np.ndarray:
        """The eigenvalues or characteristic roots at an equilibrium, rightmost first."""
        matrices = self.jacobians(u[None])[0]
        if self.delayed:
            lags = np.append(0.0, self.field.delay_values(self.p))
            values = spectra.roots(spectra.Linear(matrices[None], lags[None]))[0][0]
            return values[np.isfinite(values)] if np.isfinite(values[0]) else values[:1]
        values = np.linalg.eigvals(matrices.sum(axis=0))
        values = stability.unsplit(values + 0j, stability.largest_of(values))
        return values[np.argsort(-values.real)]

    def expand(self, u: np.ndarray) -> np.ndarray:
        """States of the model, if conserved totals were eliminated."""
        return self.field.expand(u, self.p) if isinstance(self.field, ReducedField) else u

    @property
    def kept(self) -> np.ndarray:
        """Which of the model's states these are."""
        field = self.field
        return field.kept if isinstance(field, ReducedField) else np.arange(field.size)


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
    return Motion(model._field, model._values, invariant_states(model), scale, tolerance)


def natural_sizes(model: Model, u: np.ndarray, t: float, duration: float) -> np.ndarray:
    """How large each state is, or soon will be, whatever its units. Zero where nothing tells.

    A state that starts at or near zero takes its size from the terms that drive it, over the
    fastest time scale. Otherwise the absolute tolerance could be below their rounding.
    """
    guess = np.where(u != 0, np.abs(u), np.abs(state_scales(model)))
    probe = Motion(model._field, model._values, u > 0, guess, 0.0)
    with np.errstate(all="ignore"):
        rates = probe.rates(np.vstack([u, u + np.diag(1e-6 * guess)]), t)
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


def motion_from(model: Model, u: np.ndarray, tolerance: float) -> Motion:
    """The motion for a run of unknown length from `u`, with its conserved totals eliminated."""
    sizes = natural_sizes(model, u, 0.0, np.inf)
    motion = motion_of(model, np.where(sizes > 0, sizes, np.abs(state_scales(model))), tolerance)
    # Populations are kept if possible, since only kept states are integrated in their logarithm.
    return (
        reduced(model, motion, u, np.lexsort((-motion.scale, motion.invariant)).tolist()) or motion
    )


def reduced(model: Model, motion: Motion, u: np.ndarray, spare: Sequence[int]) -> Motion | None:
    """`motion` on the totals of `u`, without the first states of `spare` that they determine.

    None if those states do not suffice, or if no state would remain.
    """
    laws = conservation_laws(model, free=())
    if not len(laws):
        return motion
    eliminated: list[int] = []
    pattern = laws / np.maximum(np.abs(laws).max(axis=0), 1e-300)
    for state in spare:
        if np.linalg.matrix_rank(pattern[:, [*eliminated, state]]) > len(eliminated):
            eliminated.append(state)
    if len(eliminated) < len(laws) or len(laws) == u.size:
        return None
    field = reduce_field(model._field, laws, eliminated)
    return replace(
        motion,
        field=field,
        p=np.append(motion.p, laws @ u),
        invariant=motion.invariant[field.kept],
        scale=motion.scale[field.kept],
    )
