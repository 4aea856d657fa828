"""What is doubtful about followed branches, in words for the user."""

from collections.abc import Sequence

import numpy as np

from bifkit._engine.curve import Branch, Special
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._systems.problem import AT_KINK, DOUBTFUL_ENDS, OUT_OF_STEPS
from bifkit._systems.steady import end_rows

Doubts = dict[str, np.ndarray]  # by their text: the parameters [rows, P] that they concern
_SHOWN = 3
_ADVICE = {
    OUT_OF_STEPS: "; raise the option max_steps",
    AT_KINK: "; the equations are not smooth there",
}


def noun(branch: Branch) -> str:
    kind = branch.curve.kind
    return {"equilibrium": "branch of equilibria", "cycle": "branch of cycles"}.get(
        kind, f"curve of {kind} points"
    )


def places(branch: Branch, rows: Rows) -> str:
    frame, p = branch.curve.frame, branch.curve.parameters(rows[: _SHOWN + 1])
    texts = [frame.place(each) for each in p]
    if not frame.free:
        texts = [
            f"({', '.join(f'{u:.6g}' for u in each[:6])})"
            for each in frame.states(rows.x[: len(p)], p)
        ]
    return "; ".join(dict.fromkeys(texts[:_SHOWN])) + ("; ..." if len(rows) > _SHOWN else "")


def _of_kinks(branch: Branch) -> Doubts:
    """A point that was located on a kink is no bifurcation, and loses its type."""
    rows = branch.rows
    touching, undefined = branch.curve.kinks(rows)
    for tag in rows.tag[undefined & (rows.tag != UNTAGGED)]:
        if branch.specials[tag].type != "UZ":
            branch.specials[tag] = Special()
    if not touching.any():
        return {}
    first = rows[touching & ~np.append(False, touching[:-1])]
    what = f"a {noun(branch)} meets" if branch.curve.free else "an equilibrium lies on"
    orbits = "; special points of such orbits are not labelled" * (branch.curve.kind == "cycle")
    text = (
        f"{what} a kink of the equations (abs, min, max, heav, ...) at {places(branch, first)}; "
        "stability is not defined by a Jacobian on a kink, and may change there with no bifurcation"
    )
    return {text + orbits: branch.curve.parameters(rows[touching])}


def doubts(branches: Sequence[Branch]) -> Doubts:
    found: Doubts = {}
    for branch in branches:
        rows, kinked, parameters = branch.rows, _of_kinks(branch), branch.curve.parameters
        found |= kinked
        for reason in (each for each in DOUBTFUL_ENDS if each in branch.ends):
            ends = end_rows(rows) if branch.many else np.array([0, len(rows) - 1])
            owners = 2 * (rows.piece[ends] * branch.many) + np.arange(len(ends)) % 2
            last = rows[ends[np.array(branch.ends)[owners] == reason]]
            text = f"a {noun(branch)} may be incomplete: it ends with {reason} at "
            found[text + places(branch, last) + _ADVICE.get(reason, "")] = parameters(last)
        for part in branch.unexplained if not kinked else ():
            text = f"stability changes on a {noun(branch)} near {places(branch, part)}, "
            found[text + "and no bifurcation could be located there"] = parameters(part)
        unknown = np.isnan(rows.spectrum[:, 0])
        if branch.curve.kind in ("equilibrium", "cycle") and not kinked and unknown.any():
            text = (
                f"stability is unknown at {places(branch, rows[unknown])}: the derivatives "
                "are not finite there, or a delay is too long for its roots to be resolved"
            )
            found[text] = parameters(rows[unknown])
    return found
