"""Two-parameter curves of a map's folds, branch points, flips and Neimark-Sacker points.

They are the systems of `steady/augmented.py` for the field Fᵏ - x, whose root is μ - 1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._curves import multipliers
from bifkit._curves.maps.repeating import Repeating
from bifkit._curves.steady.augmented import FoldSystem, HopfSystem
from bifkit._curves.steady.codim1 import BranchPoints, Folds
from bifkit._curves.steady.normal_forms import LocalExpansion
from bifkit._curves.steady.steady import trim
from bifkit._dynamics.state_space import Setting
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._remarks import End


class FlipSystem(FoldSystem):
    real_root = -2.0


class NeimarkSackerSystem(HopfSystem):
    """The frequency is the angle θ of the multiplier exp(iθ), and its typical size is 1."""

    def root(self, y: Array, constants: Array, data: Setting) -> tuple[Any, Any]:
        return lax.complex(jnp.cos(y[-1]) - 1, jnp.sin(y[-1])), jnp.ones(1)


class MapFolds(Repeating, Folds):
    kinds = ("LP", "LPC")

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        if cause is not Cause.TEST:
            return [
                multipliers.codimension_two(self, rows[k], cause, column[k])
                for k in range(len(rows))
            ]
        cusps = super().name(rows, cause, column)
        for each in cusps if self.steps > 1 else ():
            each.type = "CPC"
        return cusps

    def locate_points(self, branch: Branch) -> None:
        """A doubled orbit's fold is degenerate where it meets the doubling, which is no cusp."""
        for row in branch.ends_with(End.DOUBLING):
            branch.rows.tests[row] = 0.0
        super().locate_points(branch)


class MapBranchPoints(MapFolds, BranchPoints):
    kinds = ("BP", "BPC")


class Flips(Repeating, Folds):
    kinds = ("PD", "PD")
    system_type: Any = FlipSystem
    singular_tests = False

    def critical_root(self, omega: float) -> complex:
        return FlipSystem.real_root

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.full(len(rows), 1j * np.pi)]

    def tests(self, rows: Rows) -> np.ndarray:
        return multipliers.curve_tests(self, rows)

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        return [
            multipliers.codimension_two(self, rows[k], cause, column[k]) for k in range(len(rows))
        ]

    def table(self, rows: Rows) -> dict[str, Any]:
        return super().table(rows) | {"lyapunov_coefficient": rows.tests[:, 0]}


class NeimarkSackers(Flips):
    kinds = ("NS", "NS")
    system_type = NeimarkSackerSystem

    def bounds(self) -> np.ndarray:
        return np.hstack([super().bounds(), [[0.0], [np.pi], [0.0]]])

    def angle(self, rows: Rows) -> np.ndarray:
        return rows.x[:, self.system.active - 1]

    def critical_root(self, omega: float) -> complex:
        return np.expm1(1j * omega)

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [1j * self.angle(rows), -1j * self.angle(rows)]

    def rest(self, local: LocalExpansion, omega: float) -> tuple[list[float], list[float]]:
        return [omega], [1.0]

    def locate_points(self, branch: Branch) -> None:
        """Beyond the angles 0 and π the curve would only retrace itself."""
        trim(branch, lambda at: np.outer(self.angle(at), [1, -1]) + [0, np.pi], End.RESONANCE)
        rows = branch.rows
        for row in branch.ends_with(End.RESONANCE):
            if (tag := rows.tag[row]) >= 0:
                found = multipliers.special("R1" if self.angle(rows)[row] < 1 else "R2")
                found.error, rows.tests[row] = branch.specials[tag].error, np.nan
                branch.specials[tag] = found
        super().locate_points(branch)


MAP_CURVES: dict[str, Any] = {
    **dict.fromkeys(MapFolds.kinds, MapFolds),
    **dict.fromkeys(MapBranchPoints.kinds, MapBranchPoints),
    "PD": Flips,
    "NS": NeimarkSackers,
}
