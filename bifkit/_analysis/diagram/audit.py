"""What is doubtful about followed branches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bifkit._curves.steady.steady import end_rows
from bifkit._engine.curve import Branch
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.specials import Special
from bifkit._remarks import ADVICE, DOUBTFUL_ENDS, Doubt, Remark

_SHOWN = 3


def noun(branch: Branch) -> str:
    kind = branch.curve.kind
    return {"equilibrium": "branch of equilibria", "cycle": "branch of cycles"}.get(
        kind, f"curve of {kind} points"
    )


def places(branch: Branch, rows: Rows) -> str:
    space, p = branch.curve.space, branch.curve.parameters(rows[: _SHOWN + 1])
    texts = [space.place(each) for each in p]
    if not space.free:
        texts = [
            f"({', '.join(f'{u:.6g}' for u in each[:6])})"
            for each in space.states(rows.x[: len(p)], p)
        ]
    return "; ".join(dict.fromkeys(texts[:_SHOWN])) + ("; ..." if len(rows) > _SHOWN else "")


def _of_kinks(branch: Branch) -> list[Remark]:
    """A point that was located on a kink is no bifurcation, and loses its type."""
    rows = branch.rows
    if not branch.curve.space.field.switch_count:
        return []
    touching, undefined = branch.curve.kinks(rows)
    for tag in rows.tag[undefined & (rows.tag != UNTAGGED)]:
        if branch.specials[tag].type != "UZ":
            branch.specials[tag] = Special()
    if not touching.any():
        return []
    first = rows[touching & ~np.append(False, touching[:-1])]
    what = f"a {noun(branch)} meets" if branch.curve.free else "an equilibrium lies on"
    orbits = "; special points of such orbits are not labelled" * (branch.curve.kind == "cycle")
    p = branch.curve.parameters(rows[touching])
    return [Doubt.KINK(p, what=what, place=places(branch, first), more=orbits)]


def doubts(branches: Sequence[Branch]) -> list[Remark]:
    found: list[Remark] = []
    for branch in branches:
        rows, kinked, doubted = branch.rows, _of_kinks(branch), list[tuple[Doubt, Rows, Any]]()
        for reason in (each for each in DOUBTFUL_ENDS if each in branch.ends):
            ends = end_rows(rows) if branch.many else np.array([0, len(rows) - 1])
            owners = 2 * (rows.piece[ends] * branch.many) + np.arange(len(ends)) % 2
            doubted += [
                (Doubt.INCOMPLETE, rows[ends[np.array(branch.ends)[owners] == reason]], reason)
            ]
        doubted += [(Doubt.UNEXPLAINED, part, None) for part in branch.unexplained if not kinked]
        unknown = np.isnan(rows.spectrum.real[:, 0])
        if branch.curve.kind in ("equilibrium", "cycle") and not kinked and unknown.any():
            doubted.append((Doubt.NO_SPECTRUM, rows[unknown], None))
        found += kinked
        for doubt, part, end in doubted:
            words = {"noun": noun(branch), "end": end, "advice": ADVICE.get(end, "")}
            found.append(doubt(branch.curve.parameters(part), place=places(branch, part), **words))
    return _merged(found)


def _merged(remarks: list[Remark]) -> list[Remark]:
    """In a plane, a few curves that end early are named, and any further ones counted."""
    early = [each for each in remarks if each.code is Doubt.INCOMPLETE and "curve" in str(each)]
    if len(early) <= _SHOWN + 1:
        return remarks
    kept = [each for each in remarks if all(each is not other for other in early[_SHOWN:])]
    return [*kept, Doubt.MORE_INCOMPLETE(count=len(early) - _SHOWN)]
