"""Exact solutions at given values of one unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bifkit._engine.curve import Branch
from bifkit._engine.locate import Located, cosines, locate
from bifkit._engine.rows import UNTAGGED, Rows, hermite
from bifkit._engine.specials import Special
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise

# Of a step: how far a solution may be from its guess, off the curve and along it, and still be
# the one that was meant.
_ASIDE, _ALONG = 0.02, 0.1


def _offsets(branch: Branch, unknown: int, values: np.ndarray) -> np.ndarray:
    """[rows, values], and zero within rounding."""
    rows = branch.rows
    offset = rows.x[:, unknown, None] - values
    weight = branch.curve.weights(rows.x[:1], rows.constants[:1])[0, unknown]
    offset[np.abs(offset) < np.maximum(1e-14 / weight, 4e-16 * np.abs(values))] = 0.0
    return offset


@rowwise()
def _fractions(
    at: Int[Array, ""],
    target: Float[Array, ""],
    values: Float[Array, " row"],
    slopes: Float[Array, " row"],
    arcs: Float[Array, " row"],
) -> Float[Any, ""]:
    """By Newton's method on one unknown's interpolant."""
    length, ends = arcs[at + 1] - arcs[at], [x[at + k] for x in (values, slopes) for k in (0, 1)]
    fraction = (target - ends[0]) / (ends[1] - ends[0])
    for _ in range(3):
        value, slope = hermite(fraction, length, *ends)
        shift = (target - value) / (slope * length)
        fraction = xp.clip(fraction + xp.where(shift != shift, 0.0, shift), 0.0, 1.0)
    return fraction


def _guesses(
    rows: Rows, unknown: int, at: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the interpolant crosses each target: the point, its direction and its fraction."""
    fraction = _fractions(at, targets, rows.x[:, unknown], rows.tangent[:, unknown], rows.arc)
    guess, direction, *_ = rows.between(at, fraction)
    return guess, direction, fraction


def interpolated(
    branch: Branch, unknown: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Rows]:
    """The steps on which an unknown has one of these values, which one, and guesses there."""
    rows, side = branch.rows, np.sign(_offsets(branch, unknown, values))
    at, which = np.nonzero((side[1:] != side[:-1]) & rows.joined[:, None])
    once = (side[at, which] != 0) | (at == 0) | (side[at - 1, which] == 0)
    at, which, found = at[once], which[once], rows[at[once]]
    found.x, found.tangent = _guesses(rows, unknown, at, values[which])[:2]
    return at, which, found


def _held(branch: Branch, unknown: int, at: np.ndarray, targets: np.ndarray) -> Located:
    """Newton's method with the unknown at its target, from the interpolant's crossing."""
    curve, rows = branch.curve, branch.rows
    low, high, length = rows.x[at, unknown], rows.x[at + 1, unknown], np.diff(rows.arc)[at]
    guess, direction, fraction = _guesses(rows, unknown, at, targets)
    guess[:, unknown], normal = targets, np.zeros_like(guess)
    normal[:, unknown] = np.sign(high - low)
    found = curve.probe(guess, normal, rows.constants[at])
    weights = curve.weights(guess, rows.constants[at])
    moved, heading = weights * (found.x - guess) / length[:, None], weights * direction
    slid = (moved * heading).sum(axis=1) / (heading**2).sum(axis=1)
    near = np.linalg.norm(moved - slid[:, None] * heading, axis=1) < _ASIDE
    # Where the unknown hardly changes, a small error of the interpolant is a long way along it.
    inside = (abs(slid) < _ALONG) & (fraction + slid > 0) & (fraction + slid < 1)
    near &= inside | (abs(slid) < _ASIDE)
    fraction = np.where(inside, fraction + slid, fraction)
    near &= cosines(found.tangent, direction, weights) > 0.995
    found.arc, found.piece = rows.arc[at] + fraction * length, rows.piece[at]
    error = np.minimum(found.residual, 1.0)[:, None] / weights[:, : curve.free]
    return Located(found, error * (np.arange(curve.free) != unknown), found.solved & near)


def crossings(
    branch: Branch, unknown: int, values: Sequence[float] | np.ndarray | float
) -> tuple[np.ndarray, Located]:
    """The solutions at which an unknown has one of these values, and the rows that they follow."""
    rows, wanted = branch.rows, np.atleast_1d(values)
    offset = _offsets(branch, unknown, wanted)
    at, which = np.nonzero((np.sign(offset[1:]) * np.sign(offset[:-1]) < 0) & rows.joined[:, None])
    if not at.size:
        return at, Located(rows[at], np.zeros((0, branch.curve.free)), np.zeros(0, bool))
    with np.errstate(all="ignore"):
        located = _held(branch, unknown, at, wanted[which])
    # Near a turn, or along a canard, holding the unknown does not fix the solution.
    if (hard := np.flatnonzero(~located.genuine)).size:
        ends = offset[at[hard], which[hard]], offset[at[hard] + 1, which[hard]]

        def value(found: Rows, k: np.ndarray) -> np.ndarray:
            return found.x[:, unknown] - wanted[which[hard[k]]]

        bracketed = locate(branch.curve, rows, at[hard], value, ends)
        located.rows[hard], located.error[hard], located.genuine[hard] = bracketed
    located.rows.x[:, unknown] = wanted[which]
    return at, located


def add_marks(branch: Branch, unknown: int, details: dict[float, str]) -> None:
    """Label every solution at which an unknown has one of these values."""
    rows, values = branch.rows, list(details)
    on = _offsets(branch, unknown, np.array(values)) == 0
    # Of a run of rows on a mark (a seam, or a line along it), only the first is labelled.
    on[1:] &= ~on[:-1] | (~rows.joined & branch.many)[:, None]
    on[-1] &= branch.many or not branch.ends[0].startswith("closed")
    for row, k in np.argwhere(on):
        if rows.tag[row] == UNTAGGED or not branch.specials[rows.tag[row]].type:
            branch.tag(row, Special("UZ", details[values[k]], error=np.zeros(branch.curve.free)))
    at, located = crossings(branch, unknown, values)
    keep = located.genuine
    if keep.any():
        found = branch.curve.measure(located.rows[keep])
        pairs = zip(found.x[:, unknown].tolist(), located.error[keep], strict=True)
        branch.add(at[keep], found, [Special("UZ", details[x], error=error) for x, error in pairs])
    if not keep.all():
        branch.unexplained.append(rows[at[~keep]])
