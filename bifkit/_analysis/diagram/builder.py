"""The branches that a search has followed so far, and the result that they make."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import Marks
from bifkit._analysis.diagram.audit import doubts
from bifkit._budget import OutOfTime
from bifkit._curves.orbits.periodic import Periodic
from bifkit._curves.problem import Problem
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.marks import add_marks
from bifkit._engine.rows import Rows
from bifkit._errors import Interrupted
from bifkit._progress import progress
from bifkit._remarks import Doubt, End, Remark
from bifkit._results import witnesses
from bifkit._results.dataset import dataset
from bifkit._results.witnesses import Witness
from bifkit._runtime import host_device


@dataclass
class DiagramBuilder:
    """`warnings` say what may be missing, and `notes` what was left out on purpose."""

    space: StateSpace
    advance: Callable[..., None] = lambda count=1, note="": None
    branches: list[Branch] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)
    notes: list[Remark] = field(default_factory=list)
    samples: list[Branch] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    doing: str = "the search for starting points"
    left: str = ""  # what comes after that, in words
    finished: bool = True
    _signatures: dict[int, tuple[Rows, np.ndarray]] = field(default_factory=dict)

    def begin(self, what: str, p: np.ndarray) -> None:
        """Say what is being worked on: for the progress bar, and in case it is never finished."""
        self.doing = f"{what} {self.space.place(p)}"
        self.advance(0, self.doing)

    def say(self, remark: Remark) -> None:
        (self.warnings if isinstance(remark.code, Doubt) else self.notes).append(remark)

    def remove(self, branches: list[Branch]) -> None:
        self.branches = [each for each in self.branches if all(each is not b for b in branches)]

    def add(self, branch: Branch) -> None:
        """A new branch replaces one that it covers and that had ended early, or on a face."""
        for old in () if branch.many else self.of_kind(branch.curve.kind):
            if {End.STALLED, End.FACE} & {*old.ends} and not old.many and len(old.rows) > 2:
                inner = old.rows[np.linspace(1, len(old.rows) - 2, 5).astype(int)]
                if self._passes(branch, old.curve.signature_for(branch.curve, inner)).all():
                    self.remove([old])
        self.branches.append(branch)
        self.advance(1)

    def of_kind(self, *kinds: str) -> list[Branch]:
        return [branch for branch in self.branches if branch.curve.kind in kinds]

    def known(self, curve: Problem, rows: Rows) -> np.ndarray:
        """Whether each solution lies on a branch that has been followed."""
        known, targets = np.zeros(len(rows), bool), dict[bytes, np.ndarray]()
        for branch in self.of_kind(curve.kind):
            if not known.all():
                if (coordinates := branch.curve.space.log.tobytes()) not in targets:
                    targets[coordinates] = curve.signature_for(branch.curve, rows)
                known[~known] = self._passes(branch, targets[coordinates][~known])
        return known

    def _passes(self, branch: Branch, targets: np.ndarray) -> np.ndarray:
        curve, rows = branch.curve, branch.rows
        if not curve.may_pass(rows, targets):
            return np.zeros(len(targets), bool)
        if self._signatures.get(id(branch), [None])[0] is not rows:
            self._signatures[id(branch)] = rows, curve.signature(rows)
        return passes(curve, rows, targets, self._signatures[id(branch)][1]) >= 0

    def mark(self, marks: Marks) -> None:
        space = self.space
        for name, values in marks.items():
            unknown = space.names.index(name) if name in space.names else len(space.free)
            periodic = unknown == len(space.free)
            working = np.log(values) if periodic or space.log_free[unknown] else np.array(values)
            texts = [f"{name} = {value:.10g}" for value in values]
            for branch in [*self.branches, *self.samples] if values else ():
                if not periodic or isinstance(branch.curve, Periodic):
                    add_marks(branch, unknown, dict(zip(working.tolist(), texts, strict=True)))


def result_of(
    analysis: str, builder: DiagramBuilder, extra: Mapping[str, Any] | None = None, **records: Any
) -> xr.Dataset:
    space, notes = builder.space, list(dict.fromkeys(map(str, builder.notes)))
    branches = [branch for branch in builder.branches if branch.curve.kind != "wall"]
    warnings = builder.warnings + doubts(branches)
    stretches = {str(each): np.atleast_2d(each.p) for each in warnings if each.p is not None}
    branches, extra = branches + builder.samples, dict(extra or {})
    if builder.witnesses:
        extra |= witnesses.variables(space, builder.witnesses, branches)
    if len(space.free) == 1 and stretches:
        values = {text: p[:, space.free[0]] for text, p in stretches.items()}
        records["stretches"] = {text: [each.min(), each.max()] for text, each in values.items()}
    return dataset(analysis, space, branches, warnings, extra, notes=notes, **records)


@contextmanager
def watched(analysis: str, builder: DiagramBuilder, on_host: bool = True) -> Iterator[None]:
    """Show progress. Out of time, go on with the finished branches; on Ctrl-C, pass them on."""

    def unfinished(why: Doubt) -> None:
        builder.finished = False
        when = f"during {builder.doing}: this holds only the finished branches"
        when += f"; still to come: {builder.left}" * bool(builder.left)
        builder.say(why(seconds=builder.space.options.max_seconds, when=when))

    try:
        with (
            progress("branches", builder.space.options) as builder.advance,
            np.errstate(all="ignore"),
            host_device() if on_host else nullcontext(),
        ):
            yield
    except OutOfTime:
        unfinished(Doubt.OUT_OF_TIME)
    except KeyboardInterrupt:
        unfinished(Doubt.INTERRUPTED)
        raise Interrupted(result_of(analysis, builder)) from None
