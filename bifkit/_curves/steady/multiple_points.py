"""Branches beside a branch point with several zero eigenvalues, as symmetry gives.

Terms of high order decide in which directions branches leave such a point. Near it they are below
rounding: Newton's method accepts a whole cone of near-solutions, with false folds. Those rows are
left out, and each true branch is joined straight to the point.
"""

from dataclasses import replace

import numpy as np

from bifkit._curves.steady.equilibrium import SEVERAL_ZEROS, Equilibria
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows, concatenate
from bifkit._model.angles import wrapped
from bifkit._remarks import End

_BLURRED = 1e7  # with this condition number, rounding moves a solution by more than it is solved to
_CLEAR = 100.0  # times its square, in a determinant that has rounding errors
_NEAR = 0.15  # of the range and of the box
_LARGEST = 60  # states, beyond which a decomposition at every row would cost more than the branch


def multiple_points(branches: list[Branch]) -> list[tuple[Branch, int]]:
    found = [(branch, *pair) for branch in branches for pair in branch.points("BP")]
    return [(branch, row) for branch, row, special in found if special.detail == SEVERAL_ZEROS]


def blurred(curve: Equilibria, rows: Rows) -> np.ndarray:
    """Whether each row is too ill-conditioned to be told from its neighbours."""
    if curve.space.size > _LARGEST or curve.space.size < 2 or not len(rows):
        return np.zeros(len(rows), bool)
    jacobian = curve.scaled_jacobians(rows.x, rows.constants)[0]
    jacobian /= np.abs(jacobian).max(axis=2, keepdims=True, initial=1e-300)
    # The product of the singular values, over their norm, bounds the least of them from below.
    jacobian /= np.linalg.norm(jacobian, axis=(1, 2), keepdims=True) + 1e-300
    found = ~(np.linalg.det(jacobian @ jacobian.swapaxes(1, 2)) > _BLURRED**-2 * _CLEAR)
    values = np.linalg.svd(jacobian[found], compute_uv=False)
    found[found] = values[:, 0] > _BLURRED * values[:, -1]
    return found


def beside(curve: Equilibria, x: np.ndarray, points: list[tuple[Branch, int]]) -> np.ndarray:
    """For each solution, the nearest of the points, or -1 if none is near."""
    if not points:
        return np.full(len(x), -1)
    centres = np.array([branch.rows.x[row] for branch, row in points])
    widths = np.diff(np.hstack([curve.space.span, curve.space.walls]), axis=0)
    offsets = wrapped(x[:, None] - centres, np.pad(curve.space.periods, (1, 0)))
    distance = np.abs(offsets / widths).max(axis=2)
    return np.where(distance.min(axis=1) < _NEAR, distance.argmin(axis=1), -1)


def rays(branch: Branch, points: list[tuple[Branch, int]]) -> list[Branch]:
    """The parts of a branch outside the blur of these points, each joined to its point."""
    curve, rows = branch.curve, branch.rows
    which = beside(curve, rows.x, points)
    lost = which >= 0
    lost[lost] = blurred(curve, rows[lost])
    # A branch that is well determined is ill-conditioned only at the point itself.
    if not (lost[2:] & lost[1:-1] & lost[:-2]).any() and not lost.all():
        return [branch]
    found = []
    for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(lost)) + 1):
        if lost[part[0]] or (which[part] >= 0).all() and len(part) < 3:
            continue
        ray = replace(
            branch, rows=rows[part], ends=list(branch.ends), specials=branch.specials.copy()
        )
        inside = [each[np.isin(each.arc, ray.rows.arc[:-1])] for each in branch.unexplained]
        ray.unexplained = [each for each in inside if len(each)]
        for side, outer in enumerate((part[0] - 1, part[-1] + 1)):
            if 0 <= outer < len(rows):
                _join(ray, side, *points[which[outer]])
        found.append(ray)
    return found


def _join(ray: Branch, side: int, owner: Branch, row: int) -> None:
    point, end, sign = owner.rows[row], ray.rows[-side], 2 * side - 1
    length = np.linalg.norm(ray.curve.weights(end.x, end.constants) * (point.x - end.x))
    point.tangent, point.arc = sign * (point.x - end.x) / length, end.arc + sign * length
    special, point.piece = owner.specials[point.tag[0]], end.piece
    ray.rows, ray.ends[side] = concatenate([point, ray.rows][::-sign]), End.BRANCH_POINT
    ray.tag(-side, special)
