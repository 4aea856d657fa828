"""The branches that a search has followed so far."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bifkit._analysis.arguments import Marks
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.events import add_mark
from bifkit._engine.rows import Rows
from bifkit._systems.frame import Frame
from bifkit._systems.periodic import Periodic
from bifkit._systems.problem import Problem


@dataclass
class Findings:
    """`warnings` say what may be missing, and `notes` what was left out on purpose."""

    frame: Frame
    advance: Callable[..., None] = lambda count=1, note="": None
    branches: list[Branch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, branch: Branch) -> None:
        self.branches.append(branch)
        self.advance(1, f"last: {branch.curve.kind}")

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
            for branch in self.branches:
                for value in values if not periodic or isinstance(branch.curve, Periodic) else ():
                    working = np.log(value) if periodic or frame.log_free[unknown] else value
                    add_mark(branch, unknown, working, f"{name} = {value:.10g}")
