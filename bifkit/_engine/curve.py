"""What the engine needs to know of a kind of curve, and a followed branch of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int8

from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.sifting import PlainRows
from bifkit._engine.specials import Special, Specials, SpecialTable
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector
from bifkit._native.kernel import rowwise


class Cause(Enum):
    """Why a point was located."""

    FOLD = auto()  # the parameter turns back, and a real exponent crosses zero
    TURN = auto()  # a parameter turns back, and none does
    CROSSING = auto()  # an exponent crosses the imaginary axis
    TEST = auto()  # a test function vanishes


@rowwise()
def signs_above(
    rates: Complex[Array, " root"], noise: Float[Array, " level"]
) -> Int8[Any, " root"]:
    """Of the real parts, with one level of noise or one for each. If it is infinite, all are 0."""
    level = Vector(rates.shape[0], lambda k: noise[xp.minimum(k, noise.size - 1)])
    return ((rates.real > level) - ~(rates.real >= -level)) * xp.isfinite(noise[0])


class Curve(ABC):
    """A defining system on the host. Its first `free` unknowns are the free parameters."""

    kind: str
    free: int
    units: np.ndarray  # the change of each free parameter that has length 1
    stencil = 2e-4  # the spacing of the solutions from which a singular point is interpolated
    precision = 0.0  # in arclength: a discretisation makes it pointless to locate more finely
    same = 2e-6  # signatures nearer than this are those of one solution
    singular_tests = False  # whether other curves may cross where a test function vanishes
    flat = 1e-9  # a parameter whose scaled slope is below this is not moving

    @abstractmethod
    def probe(self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray) -> Rows: ...

    @abstractmethod
    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The exponents other than those that the system holds on the axis, and their noise."""

    def tests(self, rows: Rows) -> np.ndarray:
        """Further test functions [rows, tests]: 0 within rounding, NaN where they do not apply."""
        return np.zeros((len(rows), 0))

    @abstractmethod
    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special] | SpecialTable:
        """Say what located points are. `column` is that of the exponent or test that vanished."""

    @abstractmethod
    def signature(self, rows: Rows) -> np.ndarray:
        """Coordinates of about unit range that tell solutions apart, whatever their mesh."""

    def signature_for(self, other: "Curve", rows: Rows) -> np.ndarray:
        """As another curve of this kind would give it, which may have other coordinates."""
        return self.signature(rows)

    def may_pass(self, rows: Rows, targets: np.ndarray) -> bool:
        """False if it is plain that the rows pass none of these signatures."""
        return True

    def sharpen(self, rows: Rows) -> None:  # noqa: B027
        """Tangents and payloads come from Newton's last iterate but one. Where that could decide a
        sign, take them from the solution itself, and measure again."""

    def gauge(self, rates: np.ndarray) -> np.ndarray:
        """A function of growth rates with their sign, nearly linear along the curve."""
        return rates

    def parity(self, rows: Rows) -> np.ndarray:
        """Whether the number of real, positive exponents is odd."""
        return np.logical_xor.reduce(rows.signs > 0, axis=1)

    def rippling(self, rows: Rows, slopes: np.ndarray) -> np.ndarray:
        """The rows beside which a turn of the parameter can only be the discretisation's error."""
        return np.zeros(len(rows), bool)

    def resolves(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        """In which of the steps after the rows `at` the zero of a test can be told from noise."""
        return np.ones(len(at), bool)

    def misses(self, rows: Rows, column: np.ndarray) -> np.ndarray:
        """Which located crossings of these exponents lie only near a jump of theirs."""
        return np.zeros(len(rows), bool)

    def name_jump(self, stabler: Rows, other: Rows) -> Special | None:
        """What lies between two solutions that are almost the same, but differ in stability."""
        return None

    def measure(self, rows: Rows) -> Rows:
        rows.spectrum, noise = self.spectrum(rows)
        return self.classify(rows, noise)

    def classify(self, rows: Rows, noise: np.ndarray) -> Rows:
        rows.signs = signs_above(rows.spectrum, noise)
        rows.tests = self.tests(rows)
        return rows


@dataclass
class Branch:
    """Rows with their located points. `ends` says why each of the branches in it ends, twice."""

    curve: Any
    rows: Rows
    ends: list[str]
    specials: Specials = field(default_factory=Specials)
    unexplained: list[Rows] = field(default_factory=list)
    many: bool = False  # each piece is a branch of its own
    kinds: np.ndarray | None = None
    plain: PlainRows | None = None  # what a large batch leaves out of its rows

    def add(
        self, at: np.ndarray, found: Rows, specials: Iterable[Special], spent: bool = False
    ) -> None:
        """Insert located points after the rows `at`. One that repeats a plain row replaces it."""
        rows = self.rows
        found.tag = len(self.specials) + np.arange(len(found))
        self.specials.extend(specials)
        before, after = rows.arc[at], rows.arc[at + 1]
        found.arc = np.minimum(np.maximum(found.arc, before), after)
        nearer = at + (after - found.arc < found.arc - before)
        close = np.abs(rows.arc[nearer] - found.arc) < 1e-8
        repeats = close & (rows.tag[nearer] == UNTAGGED)
        if np.count_nonzero(repeats):
            rows[nearer[repeats]] = found[repeats]
            at, found = at[~repeats], found[~repeats]
        self.rows = rows.with_inserted(at, found, spent)

    def tag(self, index: int, special: Special) -> None:
        self.rows.tag[index] = len(self.specials)
        self.specials.extend([special])

    def ends_with(self, *reasons: str) -> list[int]:
        """The rows at which a single branch ends for one of these reasons."""
        pairs = () if self.many else zip((0, len(self.rows) - 1), self.ends, strict=True)
        return [row for row, end in pairs if end in reasons]

    def excuse(self, explained: Callable[[Rows], np.ndarray]) -> None:
        """Drop these changes of stability from the unexplained ones."""
        left = [rows[~explained(rows)] for rows in self.unexplained]
        self.unexplained = [rows for rows in left if len(rows)]

    def points(self, *types: str) -> list[tuple[int, Special]]:
        """The rows of these types (by default, of any), with what they are."""
        rows = (self.rows.tag != UNTAGGED).nonzero()[0]
        tagged = zip(rows.tolist(), self.rows.tag[rows].tolist(), strict=True)
        pairs = [(row, self.specials[tag]) for row, tag in tagged]
        return [pair for pair in pairs if pair[1].type and (not types or pair[1].type in types)]
