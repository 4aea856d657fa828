"""What all kinds of curve share: their space, their compiled loop, and how a branch is finished."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch, Curve
from bifkit._engine.rows import Rows
from bifkit._engine.stepping import Stop
from bifkit._engine.tracer import Tracer
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise
from bifkit._remarks import End

_ON_EDGE, _ALONG_EDGE = 1e-11, 1e-7  # of a range: rounding, and the error of a tangent
REASONS = {
    Stop.STEPS: End.STEPS,
    Stop.RANGE: End.RANGE,
    Stop.OUTSIDE: End.DOMAIN,
    Stop.CLOSED: End.CLOSED,
    Stop.STALLED: End.STALLED,
    Stop.FAILED: End.STALLED,
}


@rowwise()
def _leaves(
    x: Float[Array, " n"], tangent: Float[Array, " n"], span: Float[Array, "2 free"]
) -> tuple[Bool[Any, ""], Bool[Any, ""]]:
    widths, free = span[1] - span[0], span.shape[1]
    unit = (x[:free] - span[0]) / widths
    outward = tangent[:free] / widths * xp.where(unit < _ON_EDGE, -1.0, unit > 1 - _ON_EDGE)
    return (outward > _ALONG_EDGE).any(), (outward < -_ALONG_EDGE).any()


class Problem(Curve):
    """A kind of curve. Its unknowns begin with the free parameters, and constants with all."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.free, self.units = space, len(space.free), space.widths

    @abstractmethod
    def tracer(self, size: int) -> Tracer:
        """The compiled loop for this many unknowns."""

    @abstractmethod
    def follow(self, start: Rows) -> Branch:
        """The whole branch through one solution, with its special points."""

    @abstractmethod
    def table(self, rows: Rows) -> dict[str, Any]:
        """The rows in the user's terms, for the dataset."""

    @abstractmethod
    def kinks(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Which rows touch a kink of the equations, and which have no linearisation for that."""

    def probe(
        self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray, iterations: int = 10
    ) -> Rows:
        return self.tracer(guess.shape[1]).probe(guess, direction, constants, iterations)

    def parameters(self, rows: Rows) -> np.ndarray:
        return self.space.parameters(rows.constants, rows.x[:, : self.free])

    def limits(
        self, low: Sequence[float] = (), high: Sequence[float] = (), slack: Sequence[float] = ()
    ) -> np.ndarray:
        """The ranges, followed by the given limits of the next unknowns."""
        span = self.space.span
        rounding = np.maximum(1e-11 * (span[1] - span[0]), 1e-15 * np.abs(span).max(axis=0))
        return np.concatenate([[*span, rounding], [low, high, slack]], axis=1)

    def leaving(self, rows: Rows) -> list[Bool[np.ndarray, " row"]]:
        """Whether each row is on the edge of the ranges and heads out: forward, and backward."""
        return _leaves(rows.x, rows.tangent, self.space.span)
