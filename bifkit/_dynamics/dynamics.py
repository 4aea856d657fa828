"""The kinds of system. What differs between them is asked here, and not of the equations."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bifkit._dynamics import spectra
from bifkit._integrate.flow import Trajectory
from bifkit._model.field import Field


class Dynamics:
    """A flow, u' = f(u, p). Its other kinds override what they must."""

    noun = "models"
    has_equilibria = True
    can_repel = True  # an equilibrium can be unstable in all directions
    has_cycle_curves = True  # bifurcations of its cycles are followed in two parameters
    largest_for_cycles = 40  # states: the work for an interval of a mesh grows as their cube
    cycle_cost = 1.0  # of one step along a branch of cycles, measured against a flow's

    def __init__(self, field: Field) -> None:
        self.field = field

    @property
    def dimension(self) -> float:
        """Of the phase space. A cycle needs 2, and all of its bifurcations but the fold need 3."""
        return self.field.size

    @property
    def planar(self) -> bool:
        """Then there is no chaos, and what repels attracts in reversed time."""
        return self.dimension <= 2 and self.has_equilibria

    def rates(self, u: Float[np.ndarray, "*row n"], p: np.ndarray, t: Any = 0.0) -> np.ndarray:
        """du/dt, where the history is constant."""
        shape = (*u.shape[:-1], self.field.delay_count, u.shape[-1])
        return self.field.evaluate(u, np.broadcast_to(u[..., None, :], shape), t, p)

    def linear(self, blocks: Float[np.ndarray, "row lag n n"], p: np.ndarray) -> spectra.Linear:
        """The characteristic matrix, from the derivatives by the present and delayed states."""
        lags = np.zeros(blocks.shape[:2])
        if self.field.delay_count:
            lags[:, 1:] = self.field.delay_values(p)
        return spectra.Linear(blocks, lags)

    def exponents(self, linear: spectra.Linear) -> tuple[np.ndarray, np.ndarray]:
        """The rates [row, root] at which perturbations of equilibria grow, and their noise.

        An equilibrium is unstable if one has a positive real part."""
        return spectra.roots(linear)

    def run(self, p: np.ndarray, start: Any, **settings: Any) -> Trajectory:
        return Trajectory(self.field, p, start, **settings)


class ForcedFlow(Dynamics):
    """u' = f(u, t, p)."""

    has_equilibria = False

    @property
    def dimension(self) -> float:
        return self.field.size + 1


class DelayEquation(Dynamics):
    """u' = f(u, u(t - τ), p). A state is a whole history, so there are always stable directions."""

    noun, largest_for_cycles, cycle_cost = "delay equations", 12, 4.0
    can_repel = has_cycle_curves = False

    @property
    def dimension(self) -> float:
        return np.inf


class ForcedDelayEquation(DelayEquation, ForcedFlow):
    """u' = f(u, u(t - τ), t, p)."""


def dynamics_of(field: Field) -> Dynamics:
    if field.delay_count:
        return ForcedDelayEquation(field) if field.forced else DelayEquation(field)
    return ForcedFlow(field) if field.forced else Dynamics(field)
