"""The branches that a search has followed so far, and the result that they make."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import Marks
from bifkit._analysis.audit import doubts
from bifkit._budget import OutOfTime
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.marks import add_marks
from bifkit._engine.rows import Rows
from bifkit._errors import Interrupted
from bifkit._progress import progress
from bifkit._results import witnesses
from bifkit._results.builder import dataset
from bifkit._results.witnesses import Witness
from bifkit._runtime import host_device
from bifkit._systems.frame import Frame
from bifkit._systems.periodic import Periodic
from bifkit._systems.problem import STALLED, Problem


@dataclass
class Findings:
    """`warnings` say what may be missing, and `notes` what was left out on purpose."""

    frame: Frame
    advance: Callable[..., None] = lambda count=1, note="": None
    branches: list[Branch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stretches: dict[str, np.ndarray] = field(default_factory=dict)  # by warning: parameters
    samples: list[Branch] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    doing: str = "the search for starting points"
    left: str = ""  # what comes after that, in words
    finished: bool = True

    def begin(self, what: str, p: np.ndarray) -> None:
        """Say what is being worked on: for the progress bar, and in case it is never finished."""
        self.doing = f"{what} {self.frame.place(p)}"
        self.advance(0, self.doing)

    def doubt(self, text: str, p: np.ndarray) -> None:
        """Warn about the stretch that these rows of parameters span."""
        self.warnings.append(text)
        self.stretches[text] = np.atleast_2d(p)

    def remove(self, branches: list[Branch]) -> None:
        self.branches = [each for each in self.branches if all(each is not b for b in branches)]

    def add(self, branch: Branch) -> None:
        """A new branch replaces one that it covers and that had ended early."""
        for old in () if branch.many else self.of_kind(branch.curve.kind):
            if STALLED in old.ends and not old.many and len(old.rows) > 2:
                inner = old.rows[np.linspace(1, len(old.rows) - 2, 5).astype(int)]
                if (passes(branch.curve, branch.rows, old.curve.signature(inner)) >= 0).all():
                    self.remove([old])
        self.branches.append(branch)
        self.advance(1)

    def of_kind(self, *kinds: str) -> list[Branch]:
        return [branch for branch in self.branches if branch.curve.kind in kinds]

    def known(self, curve: Problem, rows: Rows) -> np.ndarray:
        """Whether each solution lies on a branch that has been followed."""
        known, targets = np.zeros(len(rows), bool), curve.signature(rows)
        for branch in self.of_kind(curve.kind):
            known[~known] = passes(branch.curve, branch.rows, targets[~known]) >= 0
        return known

    def mark(self, marks: Marks) -> None:
        frame = self.frame
        for name, values in marks.items():
            unknown = frame.names.index(name) if name in frame.names else len(frame.free)
            periodic = unknown == len(frame.free)
            working = np.log(values) if periodic or frame.log_free[unknown] else np.array(values)
            texts = [f"{name} = {value:.10g}" for value in values]
            for branch in [*self.branches, *self.samples] if values else ():
                if not periodic or isinstance(branch.curve, Periodic):
                    add_marks(branch, unknown, dict(zip(working.tolist(), texts, strict=True)))


def result_of(
    analysis: str, findings: Findings, extra: Mapping[str, Any] | None = None, **records: Any
) -> xr.Dataset:
    frame, notes = findings.frame, list(dict.fromkeys(findings.notes))
    branches = [branch for branch in findings.branches if branch.curve.kind != "wall"]
    found = doubts(branches)
    warnings, stretches = findings.warnings + list(found), findings.stretches | found
    branches, extra = branches + findings.samples, dict(extra or {})
    if findings.witnesses:
        extra |= witnesses.variables(frame, findings.witnesses, branches)
    if len(frame.free) == 1 and stretches:
        values = {text: p[:, frame.free[0]] for text, p in stretches.items()}
        records["stretches"] = {text: [each.min(), each.max()] for text, each in values.items()}
    return dataset(analysis, frame, branches, warnings, extra, notes=notes, **records)


@contextmanager
def watched(analysis: str, findings: Findings, on_host: bool = True) -> Iterator[None]:
    """Show progress. Out of time, go on with the finished branches; on Ctrl-C, pass them on."""

    def unfinished(why: str) -> None:
        findings.finished = False
        findings.warnings.append(
            f"{why} during {findings.doing}: this holds only the finished branches"
            + f"; still to come: {findings.left}" * bool(findings.left)
        )

    try:
        with (
            progress("branches", findings.frame.options) as findings.advance,
            np.errstate(all="ignore"),
            host_device() if on_host else nullcontext(),
        ):
            yield
    except OutOfTime:
        unfinished(f"the time (max_seconds = {findings.frame.options.max_seconds:g}) ran out")
    except KeyboardInterrupt:
        unfinished("the run was interrupted")
        raise Interrupted(result_of(analysis, findings)) from None
