"""Two-parameter curves of equilibria, and their points of codimension two."""

from typing import Any

import numpy as np

from bifkit._curves.multipliers import criticality
from bifkit._curves.steady import normal_forms
from bifkit._curves.steady.augmented import (
    BranchPointSystem,
    FoldSystem,
    HopfSystem,
    WallSystem,
    null_pair,
)
from bifkit._curves.steady.normal_forms import LocalExpansion, Mode, dot, expansion_at
from bifkit._curves.steady.steady import Steady, trim
from bifkit._dynamics import dense
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._remarks import End


def _has_zero_root(rows: Rows) -> np.ndarray:
    return (rows.signs == 0).sum(axis=1) % 2 == 1


def _double_zero(local: LocalExpansion, detail: str = "") -> Special:
    found = normal_forms.bogdanov_takens(local)
    return Special("BT", "two zero eigenvalues" if np.isnan(found["a"]) else detail, found)


def _zero_hopf(local: LocalExpansion, omega: float) -> Special:
    return Special("ZH", "", {"frequency": omega} | normal_forms.zero_hopf(local, omega))


class Folds(Steady):
    kind = "LP"
    system_type: Any = FoldSystem
    singular_tests = True

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.zeros(len(rows))]

    def rest(self, local: LocalExpansion, omega: float) -> tuple[list[float], list[float]]:
        """The unknowns after the state, and the constants after the parameters."""
        return [], []

    def critical_root(self, omega: float) -> complex:
        return 1j * omega if omega else 0.0

    def start(self, v: np.ndarray, p: np.ndarray, held: int, omega: float = 0.0) -> Rows:
        """The curve's point near the equilibrium v, with the unknown `held` unchanged."""
        local = expansion_at(self.space, v[None], p[None])
        matrix = local.linear.matrix(self.critical_root(omega))
        right, left = dense.null_vectors(matrix, local.sizes)
        borders = np.array([left[0].conj() * local.sizes[0], right[0] / local.sizes[0]])
        borders /= np.linalg.norm(borders, axis=1, keepdims=True)
        borders = np.stack([borders.real, borders.imag][: self.system.parts], axis=1)
        scalars, constants = self.rest(local, omega)
        x = np.concatenate([self.space.free_of(p), v, scalars, borders.ravel()])[None]
        found = self.probe(x, np.eye(x.size)[[held]], np.append(p, constants)[None], 20)
        if held < self.free:
            found.x[0, held] = x[0, held]
        return found

    def vectors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return null_pair(self.system, self.space.setting, rows)

    def _coefficients(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Multiples of the quadratic and cubic coefficients that have no pole at a double zero."""
        local, (right, left) = self.expansion(rows), self.vectors(rows)
        mode = Mode(np.zeros(len(rows)), right, left, local.linear.history(right, 0.0))
        with np.errstate(all="ignore"):
            return normal_forms.zero_coefficients(local, mode)

    def tests(self, rows: Rows) -> np.ndarray:
        local, (right, left) = self.expansion(rows), self.vectors(rows)
        history = local.linear.history(right, 0.0)
        square = local.second(history, history)
        value = dot(left, square)
        # Terms of the linear part's size may have cancelled in it.
        linear = normal_forms.apply(np.abs(local.linear.blocks).sum(axis=1), np.abs(right))
        terms = np.abs(square) + 10 * linear * np.abs(right / local.sizes).max(
            axis=1, keepdims=True
        )
        return np.where(np.abs(value) < 1e-11 * dot(np.abs(left), terms), 0.0, value)[:, None]

    def cusp(self, local: LocalExpansion, column: int) -> Special:
        with np.errstate(all="ignore"):
            return Special(
                "CP",
                "cusp",
                {"c": float(normal_forms.zero_coefficients(local, local.zero_mode())[1][0])},
            )

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        specials, expansions = [], self.expansion(rows)
        for k in range(len(rows)):
            local = expansions.at([k])
            if cause is Cause.TEST:
                specials.append(self.cusp(local, column[k]))
            elif not rows.signs.shape[1] or rows.signs[k, column[k]] != 0:
                specials.append(Special())
            else:
                specials.append(self.with_root(local, rows[k], rows.spectrum[k, column[k]], cause))
        return specials

    def with_root(self, local: LocalExpansion, row: Rows, root: complex, cause: Cause) -> Special:
        """The point at which a further root is on the axis."""
        waving = (row.signs == 0).sum() >= 2 and abs(root.imag) > 1e-6 * np.nanmax(
            np.abs(row.spectrum)
        )
        return _zero_hopf(local, abs(root.imag)) if waving else _double_zero(local)


class BranchPoints(Folds):
    kind = "BP"
    system_type = BranchPointSystem

    def bounds(self) -> np.ndarray:
        return np.hstack([super().bounds(), [[0.0], [0.0], [1e-7]]])

    def rest(self, local: LocalExpansion, omega: float) -> tuple[list[float], list[float]]:
        nearby = expansion_at(self.space, local.v + 0.1 * local.sizes, local.p)
        blocks = np.vstack([local.linear.blocks[0], nearby.linear.blocks[0]])
        rates = np.abs(dense.balanced(blocks, local.sizes))
        return [0.0], [float(np.nanmax(rates)) or 1.0]

    def tests(self, rows: Rows) -> np.ndarray:
        """The quadratic coefficient, or on a pitchfork curve the cubic one."""
        square, cube, noise = self._coefficients(rows)
        pitchfork = np.abs(square) <= noise
        # Scaled as a normal form, the cubic coefficient has a pole where another root vanishes.
        resonant = _has_zero_root(rows)
        cube = np.where((np.abs(square) <= 1e-3 * noise) & ~resonant, cube, np.nan)
        return np.column_stack(
            [np.where(pitchfork & (np.abs(square) <= 1e-3 * noise), 0.0, square), cube]
        )

    def cusp(self, local: LocalExpansion, column: int) -> Special:
        if column:
            return Special("CP", "degenerate pitchfork")
        return Special(
            "CP", "degenerate transcritical point", super().cusp(local, column).coefficients
        )

    def finish(self, branch: Branch) -> None:
        if np.abs(branch.rows.x[:, self.system.active - 1]).max() > 1e-7:
            kept = np.abs(branch.rows.x[:, self.system.active - 1]) <= 1e-7
            branch.ends = [End.NOT_PERSISTENT if end == End.DOMAIN else end for end in branch.ends]
            branch.rows = branch.rows[kept | (branch.rows.arc == 0)]
        super().finish(branch)


class Hopfs(Folds):
    kind = "HB"
    system_type = HopfSystem
    singular_tests = False

    def bounds(self) -> np.ndarray:
        return np.hstack([super().bounds(), [[0.0], [np.inf], [0.0]]])

    def omega(self, rows: Rows) -> np.ndarray:
        return rows.x[:, self.system.active - 1]

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [1j * self.omega(rows), -1j * self.omega(rows)]

    def rest(self, local: LocalExpansion, omega: float) -> tuple[list[float], list[float]]:
        return [omega], [omega]

    def signature(self, rows: Rows) -> np.ndarray:
        """With delays, one equilibrium has many frequencies."""
        lags = self.linear(rows).lags
        return np.column_stack(
            [super().signature(rows), np.arcsinh(self.omega(rows) * lags.sum(axis=1)) / 3]
        )

    def tests(self, rows: Rows) -> np.ndarray:
        local, omega = self.expansion(rows), self.omega(rows)
        lyapunov = normal_forms.first_lyapunov(local, local.mode(1j * omega, self.vectors(rows)))
        pole = _has_zero_root(rows) | (omega < 1e-6 * rows.constants[:, -1])
        return np.where(pole, np.nan, lyapunov)[:, None]

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        if cause is not Cause.TEST:
            return super().name(rows, cause, column)
        specials, expansions = [], self.expansion(rows)
        for k, omega in enumerate(self.omega(rows)):
            local = expansions.at([k])
            second = normal_forms.second_lyapunov(local, local.mode(1j * omega))
            specials.append(Special("GH", criticality(second), {"l2": second}))
        return specials

    def with_root(self, local: LocalExpansion, row: Rows, root: complex, cause: Cause) -> Special:
        omega = float(self.omega(row)[0])
        if abs(root.imag) < 1e-6 * omega:
            return _zero_hopf(local, omega)
        if abs(abs(root.imag) - omega) < 1e-5 * omega:
            return Special("HH", "1:1 resonance", {"frequency_2": abs(root.imag)})
        return Special("HH", "", normal_forms.double_hopf(local, omega, abs(root.imag)))

    def finish(self, branch: Branch) -> None:
        """Beyond ω = 0 the curve would only retrace itself."""
        self.measure(branch.rows)
        trim(branch, lambda at: (self.omega(at) / at.constants[:, -1])[:, None], End.DOUBLE_ZERO)
        rows = branch.rows
        for end, row in zip(branch.ends, (0, len(rows) - 1), strict=True):
            if end == End.DOUBLE_ZERO and rows.tag[row] >= 0:
                rows.x[row, self.system.active - 1], rows.tests[row] = 0.0, np.nan
                special = _double_zero(self.expansion(rows[row]))
                special.error = branch.specials[rows.tag[row]].error
                branch.specials[rows.tag[row]] = special
        super().finish(branch)

    def table(self, rows: Rows) -> dict[str, Any]:
        return super().table(rows) | {
            "frequency": self.omega(rows),
            "lyapunov_coefficient": rows.tests[:, 0],
        }


class Walls(Steady):
    """Where an equilibrium leaves the box. A census changes there, but nothing bifurcates."""

    kind = "wall"
    system_type = WallSystem

    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return np.full((len(rows), 1), -1.0 + 0j), np.zeros((len(rows), 1))

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        return [Special() for _ in range(len(rows))]

    def start(self, v: np.ndarray, p: np.ndarray, held: int) -> Rows:
        nudged = v + 1e-6 * np.diag(self.space.sizes(v))
        margins = self.space.margins(np.vstack([v, nudged]), np.tile(p, (len(v) + 1, 1)))
        still = np.zeros(len(self.space.model.states), bool)
        still[self.space.kept] = self.space.invariant & (v == 0)
        wall = np.where(np.tile(still, 2), np.inf, np.abs(margins[0])).argmin()
        normal = (margins[1:, wall] - margins[0, wall]) / self.space.sizes(v)
        x = np.append(self.space.free_of(p), v)[None]
        return self.probe(x, np.eye(x.size)[[held]], np.append(p, normal)[None])
