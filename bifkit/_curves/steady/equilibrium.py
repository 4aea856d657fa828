"""Branches of equilibria in one parameter: f(u, p) = 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int8

from bifkit._curves.multipliers import criticality
from bifkit._curves.steady import normal_forms
from bifkit._curves.steady.steady import Steady, SteadySystem
from bifkit._dynamics import dense
from bifkit._dynamics.derivatives import linearise, steady
from bifkit._dynamics.stability import SPLIT, largest_of
from bifkit._dynamics.state_space import Setting
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.linear import solve_bordered
from bifkit._engine.rows import UNTAGGED, Rows, widened
from bifkit._engine.specials import Special, SpecialTable, Variety
from bifkit._native.arrays import Array as Symbols
from bifkit._native.kernel import rowwise

SEVERAL_ZEROS = "several zero eigenvalues"
# From a simple branch point, and also from a multiple one, whose branches part only further out.
_SWITCH_DISTANCES = (1e-3, 3e-2, 0.3)
_VERTICAL = 1e-8  # of the range, in one unit of arclength
_SENSITIVITY = 100.0  # of an eigenvalue, over the largest, to a scaled step
_SLANTS = np.array([0.0, 1.0, -1.0, 4.0, -4.0, 16.0, -16.0])
_OF_HOPF = "frequency", "lyapunov_coefficient"
_VARIETIES = [Variety()]


def _listed(*varieties: Variety) -> int:
    """The first one's number in `_VARIETIES`."""
    _VARIETIES.extend(varieties)
    return len(_VARIETIES) - len(varieties)


_FOLD = _listed(Variety("LP", "fold", ("a",)))
_FLAT_FOLD = _listed(Variety("LP", "fold"))
_ZEROS = _listed(Variety("BP", SEVERAL_ZEROS))
_TRANSCRITICAL = _listed(Variety("BP", "transcritical", ("a",)))
_PAIRS = _listed(Variety("HB", "several pairs", _OF_HOPF))
# These two number the degenerate ones, to which a coefficient's sign is added.
_BY_SIGN = [*map(criticality, (-1.0, 0.0, 1.0))]
_HOPF = 1 + _listed(*(Variety("HB", word, _OF_HOPF) for word in _BY_SIGN))
_PITCHFORK = 1 + _listed(*(Variety("BP", f"pitchfork, {word}", ("a", "c")) for word in _BY_SIGN))


class EquilibriumSystem(SteadySystem):
    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        value, blocks, by_parameter = self.linearised(x, constants, data)
        jacobian = jnp.concatenate([by_parameter, blocks.sum(axis=1)], axis=1)
        step, tangent = solve_bordered(jacobian, border, value, self.weights(x, constants, data))
        moving = self.moving(x, data)
        return jnp.where(moving, step, 0.0), jnp.where(moving, tangent, 0.0), blocks.ravel()


@rowwise()
def _within_newtons_error(
    roots: Complex[Symbols, " root"], signs: Int8[Symbols, " root"], step: Float[Symbols, ""]
) -> Bool[Any, ""]:
    return ((signs != 0) & (abs(roots.real) < _SENSITIVITY * step * largest_of(roots))).any()


class Equilibria(Steady):
    kind = "equilibrium"
    system_type = EquilibriumSystem

    def scaled_jacobians(
        self, x: np.ndarray, constants: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """[f_p, f_u] in scaled unknowns and equations, and the scales of the unknowns."""
        p, scales = self.space.parameters(constants, x[:, :1]), 1 / self.weights(x, constants)
        local = linearise(self.space, steady(self.space, x[:, 1:]), p)
        jacobian = np.concatenate([local.by_parameter, local.blocks.sum(axis=1)], axis=2)
        return np.nan_to_num(jacobian * scales[:, None] / scales[:, 1:, None]), scales

    def starts(self, v: np.ndarray, p: np.ndarray) -> Rows:
        """Solutions near the states v at the parameters p, heading for higher values."""
        x, width = np.concatenate([self.space.free_of(p), v], axis=1), self.space.widths[:1]
        found = self.probe(x, widened(np.ones((len(x), 1)), x.shape[1]), p)
        found.x[:, 0] = x[:, 0]
        if (hard := np.flatnonzero(~(found.solved & (found.tangent[:, 0] > 1e-3 * width)))).size:
            found[hard] = self._starts_near_folds(x[hard], p[hard])
        return found

    def _starts_near_folds(self, x: np.ndarray, p: np.ndarray) -> Rows:
        jacobian, scales = self.scaled_jacobians(x, p)
        jacobian /= np.abs(jacobian).max(axis=2, keepdims=True, initial=1e-300)
        border = np.broadcast_to(np.eye(x.shape[1])[0] + 1e-9 * dense.generic(x.shape[1]), x.shape)
        last = np.broadcast_to(np.eye(x.shape[1])[-1], x.shape)
        null = dense.solve(np.concatenate([jacobian, border[:, None]], axis=1), last)
        null /= np.linalg.norm(null, axis=1, keepdims=True)
        # Away from a fold the parameter keeps its value exactly.
        regular = np.abs(null[:, :1]) > 1e-4
        found = self.probe(x, np.where(regular, np.eye(x.shape[1])[0], null) * scales, p)
        found.x[regular[:, 0], 0] = x[regular[:, 0], 0]
        return found

    def sharpen(self, rows: Rows) -> None:
        doubtful = _within_newtons_error(rows.spectrum, rows.signs, rows.residual)
        if (at := np.flatnonzero(doubtful)).size:
            found = self.probe(rows.x[at], rows.tangent[at], rows.constants[at])
            if (good := found.solved & (rows.tag[at] == UNTAGGED)).any():
                at, found = at[good], found[good]
                found.x, found.arc, found.piece = rows.x[at], rows.arc[at], rows.piece[at]
                rows[at] = self.measure(found)

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special] | SpecialTable:
        local, count = self.expansion(rows), len(rows)
        variety, values = np.zeros(count, int), np.zeros((count, 2))
        found = SpecialTable(_VARIETIES, variety, values, np.full((count, 1), np.nan))
        if cause is Cause.FOLD:
            variety[:] = _FOLD
            values[:, 0] = normal_forms.zero_coefficients(local, local.zero_mode())[0]
            return found
        every, critical = np.arange(count), rows.signs == 0
        omega, on_axis = np.abs(rows.spectrum[every, column].imag), critical[every, column]
        if cause is Cause.CROSSING:
            zero = omega == 0
        else:
            zero = omega <= SPLIT * np.fmax.reduce(np.abs(rows.spectrum), axis=1)
        several = critical.sum(axis=1) > 2 - zero
        if cause is Cause.CROSSING and (at := (on_axis & ~zero).nonzero()[0]).size:
            part = local.at(at)
            lyapunov = normal_forms.first_lyapunov(part, part.mode(1j * omega[at]))
            variety[at] = np.where(several[at], _PAIRS, _HOPF + (lyapunov > 0) - (lyapunov < 0))
            values[at, 0], values[at, 1] = omega[at], np.where(several[at], np.nan, lyapunov)
        if (at := (on_axis & zero).nonzero()[0]).size:
            part = local.at(at)
            a, c, noise = normal_forms.zero_coefficients(part, part.zero_mode())
            variety[at] = np.where(abs(a) > noise, _TRANSCRITICAL, _PITCHFORK + (c > 0) - (c < 0))
            values[at, 0], values[at, 1] = np.where(abs(a) > noise, a, 0.0), c
            if cause is Cause.CROSSING:
                variety[at[self._are_vertical(rows)[at]]] = _FLAT_FOLD
            variety[at[several[at]]] = _ZEROS
        return found

    def _are_vertical(self, rows: Rows) -> np.ndarray:
        """Whether the parameter stands still, as it does where a sigmoid has saturated."""
        return abs(rows.tangent[:, 0]) < _VERTICAL * self.space.widths

    def name_jump(self, stabler: Rows, other: Rows) -> Special | None:
        """A fold so flat that its turn is lost in rounding, or a centre that becomes a saddle."""
        if self._are_vertical(stabler)[0] and not self.kinks(stabler)[0].any():
            return Special("LP", "fold")
        one_real = (other.signs > 0).sum() == (stabler.signs > 0).sum() + 1
        if one_real and (stabler.signs == 0).any() and not self.kinks(stabler)[0].any():
            return Special("BP", "centre to saddle")
        return None

    def finish(self, branch: Branch) -> None:
        """A Hopf point on the very end of the range changes no sign within it."""
        super().finish(branch)
        rows = branch.rows
        for row, inner in (
            ((0, 1), (len(rows) - 1, -2)) if not branch.many and len(rows) > 2 else ()
        ):
            on_axis = np.flatnonzero(rows.signs[row] == 0)
            if len(on_axis) == 2 and rows.signs[inner].all() and rows.tag[row] == UNTAGGED:
                special = self.name(rows[row], Cause.CROSSING, on_axis[:1])[0]
                if abs(special.coefficients.get("lyapunov_coefficient", 0.0)) > 0:
                    special.error = 1e-9 * self.space.widths[:1]
                    branch.tag(row, special)

    def crossing_starts(self, point: Rows) -> Rows:
        """Solutions on the other branches through a branch point.

        They are sought in planes beside the known branch, within the null space of [f_p, f_u].
        """
        jacobian, scales = self.scaled_jacobians(point.x, point.constants)
        count = max(1, int((point.signs == 0).sum()))
        rows = np.abs(jacobian[0]).max(axis=1, keepdims=True)
        null = np.linalg.svd(jacobian[0] / np.maximum(rows, 1e-5 * rows.max() + 1e-300))[2][
            -1 - count :
        ]
        along = point.tangent[0] / scales[0]
        along /= np.linalg.norm(along)
        normals = np.linalg.svd(null - np.outer(null @ along, along))[2][:count]
        if count > 1:
            normals = np.vstack([normals, dense.generic(4 * count, count) @ normals])
        normals = (
            np.vstack([normals, -normals]) / np.tile(np.linalg.norm(normals, axis=1), 2)[:, None]
        )
        normals[np.abs(normals) < 1e-9] = 0.0
        normals, slants = np.repeat(normals, len(_SLANTS), axis=0), np.tile(_SLANTS, len(normals))
        offsets = (normals + slants[:, None] * along) / np.hypot(1, slants)[:, None]
        distances = np.repeat(_SWITCH_DISTANCES[: 1 if count == 1 else None], len(offsets))
        offsets, normals = (
            np.resize(each, (len(distances), len(along))) for each in (offsets, normals)
        )
        guess = point.x + distances[:, None] * offsets * scales
        found = self.probe(guess, normals * scales, np.repeat(point.constants, len(guess), 0), 20)
        with np.errstate(invalid="ignore", over="ignore"):
            near = np.linalg.norm((found.x - point.x) / scales, axis=1) < 30 * distances
        return found[found.solved & near]

    def inside(self, rows: Rows) -> np.ndarray:
        unit = self.space.shares(rows.x)
        return (self.margins(rows) >= -1e-9).all(axis=1) & (unit >= -1e-12) & (unit <= 1 + 1e-12)
