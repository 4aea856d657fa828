"""Two-parameter curves of folds, branch points, period doublings and torus points of cycles."""

from dataclasses import replace
from typing import Any

import numpy as np

from bifkit._curves import multipliers
from bifkit._curves.collocation import extended, mesh
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.collocation.variational import CycleExpansion
from bifkit._curves.orbits.divergence import leading_rates, saddles_near
from bifkit._curves.orbits.march import Ending, whole
from bifkit._curves.orbits.periodic import Periodic
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.events import find_events
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._remarks import End

_RESONANT = 2e-3  # a torus curve ends this near to the angles 0 and π
# Of `clearance`: so near to a collapse, multipliers are within the mesh's error of 1; and so near,
# the fold of a doubled cycle is lost in that error.
BESIDE, _COLLAPSED = 0.02, 0.003
_AT_THE_END = 1e-6  # of the ranges: so near to a collapse, the curve's direction is rounding
_UNFOLDED = 1e-6  # ε, beyond which a branch point has been destroyed


class Doublings(Periodic):
    kind = "PD"
    system_type: Any = extended.DoublingSystem
    capacities: tuple[int, ...] = (64, 256)

    def __init__(self, base: StateSpace, log: np.ndarray, degree: int = mesh.DEGREE) -> None:
        if base.field.delay_count:
            self.system_type = extended.with_delays(self.system_type)
        super().__init__(base, log, degree)

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.full(len(rows), 1j * np.pi)]

    def tests(self, rows: Rows) -> np.ndarray:
        tests = multipliers.curve_tests(self, rows)
        tests[self.kinks(rows)[0], 0] = np.nan
        return tests

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        return [
            multipliers.codimension_two(self, rows[k], cause, column[k]) for k in range(len(rows))
        ]

    def scales(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The mode needs less accuracy than the cycle, and has less say in the step."""
        scale, relative = super().scales(shape)
        modes = shape.nodes[0, :, :, len(scale) :].reshape(-1, len(scale))
        size = max(np.abs(modes / scale).max(), abs(self.layout.stretching(shape.scalars[0])))
        size = np.tile(size * scale, self.layout.copies - 1)
        return np.append(scale, 4 * size), np.append(relative, 20 * size)

    def critical(self, angle: float) -> complex:
        return -1.0

    def start(self, shape: Shape, held: int | None, angle: float = 0.0) -> Rows | None:
        """The curve's point at a cycle whose scalars are [p1, p2, log T]. One of its scalars is
        `held`, or else the cycle's place along the direction of its nodes."""
        if len(shape.widths) > self.capacities[-1]:
            return None
        scale, period = Periodic.scales(self, shape)[0], np.exp(shape.scalars[0, 2])
        local, layout = CycleExpansion(self.space, shape, period, scale), self.layout
        mode, stretch, _ = local.null_vectors(self.critical(angle))
        nodes, scalars = (
            np.zeros((2, *mode.shape[:2], layout.width)),
            np.zeros((2, layout.scalar_count)),
        )
        nodes[0] = np.concatenate([shape.nodes[0], mode.real, mode.imag], axis=2)[
            ..., : layout.width
        ]
        scalars[0] = np.append(shape.scalars[0], [angle or stretch, 0.0])[: layout.scalar_count]
        if held is None:
            nodes[1, ..., : self.space.size] = shape.nodes[1]
        else:
            scalars[1, held] = 1.0
        return self.settle(replace(shape, scalars=scalars, nodes=nodes, stretch=0.0))

    def watch(self, pieces: list[Rows], final: bool) -> Ending | None:
        if ending := self.collapses(pieces):
            return ending
        rows = pieces[-1]
        odd = self.clearance(rows)[1]
        if (lost := np.flatnonzero((odd[1:] < _COLLAPSED) & (odd[1:] < odd[:-1]))).size:
            pieces[-1] = rows[: lost[0] + 2]
            return Ending(End.DOUBLING)
        if final and odd[-1] < min(odd[0], BESIDE):
            return Ending(End.DOUBLING)
        if self.space.field.forced:
            return None
        amplitude, period = self.amplitude(rows[[0, len(rows) - 1]]), self.period(rows)
        if amplitude[1] < min(amplitude[0], 0.1 if final else 5e-3):
            return Ending(End.HOPF)
        unit = self.space.unit(rows.x[-1, :2])
        final &= bool(np.minimum(unit, 1 - unit).min() > _AT_THE_END)
        if period[-1] > period[0] and (final or period[-1] > 1.5 * self.period(pieces[0])[0]):
            saddles = saddles_near(self, self.shape(rows, len(rows) - 1), 1e-2 if final else 1e-6)
            if len(saddles.v) and np.isfinite(leading_rates(saddles.roots)).all():
                return Ending(End.NEAR_CONNECTION)
        return None

    def follow(self, start: Rows) -> Branch:
        branch = whole(self, start, self.watch)
        rows = self.measure(branch.rows)
        # Nothing is located where the multipliers are no better than their errors.
        blurred = self.clearance(rows).min(axis=0) < BESIDE
        unit = self.space.unit(rows.x[:, :2])
        for row in branch.ends_with(End.DOUBLING) + branch.ends_with(End.HOPF):
            blurred |= np.abs(unit - unit[row]).max(axis=1) < _AT_THE_END
        blurred |= (rows.spectrum[:, 0].real > multipliers.HUGE) | self.kinks(rows)[0]
        signs, tests, arcs = rows.signs.copy(), rows.tests.copy(), rows.arc.copy()
        rows.signs[blurred], rows.tests[blurred] = 0, np.nan
        self.locate_points(branch)
        rows = branch.rows
        for row in np.flatnonzero(np.isin(rows.arc, arcs[blurred])).tolist():
            old = np.flatnonzero(arcs == rows.arc[row])[0]
            rows.signs[row, : signs.shape[1]], rows.tests[row] = signs[old], tests[old]
        for row, special in branch.points(*multipliers.CODIMENSION_TWO):
            beside = np.isin(rows.arc[max(row - 1, 0) : row + 2], arcs[blurred]).any()
            special.type *= bool(self.clearance(rows[row]).min() > BESIDE and not beside)
        branch.excuse(lambda each: np.isin(each.arc, arcs[blurred]))
        return branch

    def locate_points(self, branch: Branch) -> None:
        find_events(branch)

    def table(self, rows: Rows) -> dict[str, Any]:
        own = {"lyapunov_coefficient": rows.tests[:, 0]} if rows.tests.size else {}
        return super().table(rows) | own


class CycleFolds(Doublings):
    kind = "LPC"
    system_type = extended.CycleFoldSystem

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.zeros(len(rows))]

    def critical(self, angle: float) -> complex:
        return 1.0

    def tests(self, rows: Rows) -> np.ndarray:
        return np.zeros((len(rows), 0))

    def locate_points(self, branch: Branch) -> None:
        if self.kind == "LPC":
            multipliers.find_cusps(branch)
        find_events(branch)


class FaceBranchPoints(CycleFolds):
    """The fold system also holds where cycles leave an invariant face, where they stay exactly."""

    kind = "BPC"


class SymmetryBreakings(FaceBranchPoints):
    system_type = extended.SymmetryBreakingSystem

    def watch(self, pieces: list[Rows], final: bool) -> Ending | None:
        lost = np.abs(pieces[-1].x[:, self.layout.scalar_count - 1]) > _UNFOLDED
        if lost.any():
            pieces[-1] = pieces[-1][: max(1, int(lost.argmax()))]
            return Ending(End.NOT_PERSISTENT)
        return super().watch(pieces, final)


class Tori(Doublings):
    kind = "NS"
    system_type = extended.TorusSystem

    def bounds(self) -> np.ndarray:
        return np.hstack([super().bounds(), [[_RESONANT], [np.pi - _RESONANT], [1e-13]]])

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [1j * rows.x[:, self.free + 1], -1j * rows.x[:, self.free + 1]]

    def critical(self, angle: float) -> complex:
        return np.exp(1j * angle)

    def locate_points(self, branch: Branch) -> None:
        """The system is singular at R1 and R2. Near them, the parameters are even in the angle."""
        for row in branch.ends_with(End.RESONANCE):
            x, tangent = branch.rows.x[row], branch.rows.tangent[row]
            code = "R1" if x[3] < 1 else "R2"
            shift = tangent[:3] / tangent[3] * (np.pi * (code == "R2") - x[3]) / 2
            x[:3] += shift
            branch.tag(row, replace(multipliers.special(code), error=np.abs(shift[:2]) / 10))
        find_events(branch)
