"""The kinds of system. What differs between them is asked here, and not of the equations."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bifkit._dynamics import spectra, stability
from bifkit._integrate.flow import Trajectory
from bifkit._model.field import Field


class Dynamics:
    """A flow, u' = f(u, p). Its other kinds override what they must."""

    noun = "models"
    has_equilibria = True
    can_repel = True  # an equilibrium can be unstable in all directions
    has_connections = True  # homoclinic and heteroclinic orbits are followed in two parameters
    counts_unstable_cycles = True  # in a plane's regimes; other kinds have no end of them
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

    def kinds(self, exponents: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The positions of equilibria in `stability.WORDS`."""
        return stability.kinds(exponents, signs, self.can_repel)[()]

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
    can_repel = has_connections = counts_unstable_cycles = False

    @property
    def dimension(self) -> float:
        return np.inf


class ForcedDelayEquation(DelayEquation, ForcedFlow):
    """u' = f(u, u(t - τ), t, p)."""


class Map(Dynamics):
    """u ↦ F(u, p). The field is F - u, and the exponents are the logarithms of the multipliers."""

    noun, largest_for_cycles, cycle_cost = "maps", 200, 0.1
    has_connections = counts_unstable_cycles = False

    @property
    def dimension(self) -> float:
        """That of a flow with this return map."""
        return self.field.size + 1

    @property
    def planar(self) -> bool:
        return False

    def exponents(self, linear: spectra.Linear) -> tuple[np.ndarray, np.ndarray]:
        multipliers = spectra.eigenvalues(linear.blocks[:, 0] + np.eye(self.field.size))
        logs = spectra.in_order(spectra.logarithms(multipliers))
        return logs, stability.noise(logs, 1 + stability.largest_of(multipliers))

    def kinds(self, exponents: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """A negative multiplier flips, and makes no spiral."""
        return super().kinds(exponents - 1j * np.pi * (exponents.imag == np.pi), signs)


def dynamics_of(field: Field) -> Dynamics:
    if field.discrete:
        return Map(field)
    if field.delay_count:
        return ForcedDelayEquation(field) if field.forced else DelayEquation(field)
    return ForcedFlow(field) if field.forced else Dynamics(field)
