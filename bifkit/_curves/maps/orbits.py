"""Fixed points and periodic orbits of a map in one parameter: Fᵏ(x, p) = x."""

import numpy as np

from bifkit._curves import multipliers
from bifkit._curves.maps.repeating import Repeating
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics import dense
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Cause
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special

_OF_CYCLES = {"LP": "LPC", "BP": "BPC"}
_OFFSETS = (2e-3, 2e-4, 2e-2, 2e-5)  # of the states' sizes, at which a doubled orbit is sought


class MapOrbits(Repeating, Equilibria):
    kinds = ("equilibrium", "cycle")

    def tests(self, rows: Rows) -> np.ndarray:
        return multipliers.flip_test(rows)

    def _renamed(self, special: Special) -> Special:
        special.type = (
            _OF_CYCLES.get(special.type, special.type) if self.steps > 1 else special.type
        )
        return special

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        specials = []
        for k in range(len(rows)):
            angle = np.pi if cause is Cause.TEST else abs(rows.spectrum[k, column[k]].imag)
            if cause is Cause.FOLD or angle == 0:
                specials.append(self._renamed(super().name(rows[k], cause, column[[k]])[0]))
            elif cause is Cause.TURN:
                specials.append(Special())
            else:
                specials.append(multipliers.oscillatory(self, rows[k], angle))
        return specials

    def name_jump(self, stabler: Rows, other: Rows) -> Special | None:
        special = super().name_jump(stabler, other)
        return special and self._renamed(special)

    def doubled(
        self, point: Rows, offsets: tuple[float, ...] = _OFFSETS
    ) -> tuple["MapOrbits", Rows] | None:
        """An orbit of twice the period beside a period doubling, heading away from it."""
        local, curve = self.expansion(point), MapOrbits(self.space, 2 * self.steps)
        mode = dense.null_vectors(local.linear.matrix(-2.0), local.sizes)[0]
        mode[np.abs(mode) < 1e-10 * np.abs(mode / local.sizes).max() * local.sizes] = 0.0
        direction, p = np.pad(mode, ((0, 0), (1, 0))), self.space.with_steps(local.p, curve.steps)
        for offset in offsets:
            found = curve.probe(point.x + offset * direction, direction, p, 20)
            distance = np.linalg.norm(curve.weights(point.x, p) * (found.x - point.x))
            if found.solved[0] and distance < 10 * offset:
                return curve, found
        return None


def equilibria_of(space: StateSpace, batch: bool = False) -> Equilibria:
    """The curve of a model's equilibria, which for a map are its fixed points."""
    return MapOrbits(space, 1, batch) if space.field.discrete else Equilibria(space, batch)
