"""The coordinates in which a model is studied: free parameters, the box, logarithms and totals."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.field import Field
from bifkit._model.model import Model
from bifkit._model.structure import ReducedField, conservation_laws, invariant_states, reduce_field
from bifkit._options import Options

LOWEST_LOG = -650.0
_LOG_SPAN = 12.0  # this many e-folds of a logarithmic state count as the whole box


class Setting(NamedTuple):
    """A frame as data for kernels, so that other values compile nothing.

    The rows of `states` are: is logarithmic, low, high, stays zero. A row of `free` picks a
    parameter, and ends with: is logarithmic, 1/range.
    """

    states: Any
    free: Any

    def sizes(self, v: Any, xp: Any = jnp) -> Any:
        """The change of each state that counts as 1: the box, or less for a state near zero."""
        log, low, high, _ = self.states
        width = high - low
        outside = xp.maximum(xp.maximum(low - v, v - high), 0.0)
        plain = xp.minimum(width + 3 * outside, 3 * xp.abs(v) + 0.01 * width)
        return xp.where(log > 0, xp.minimum(width, _LOG_SPAN), plain)

    def parameters(self, base: Any, free: Any, logarithmic: bool) -> Any:
        pick, log = self.free[:, :-2], self.free[:, -2]
        if logarithmic:
            free = jnp.where(log > 0, jnp.exp(log * free), free)
        for k in range(len(pick)):
            base = jnp.where(pick[k] > 0, free[k], base)
        return base


def working_rate(field: Field, log: Any, v: Any, lagged: Any, t: Any, p: Any) -> Any:
    """The vector field for v = log(u) where `log` is set, and v = u elsewhere (or with None)."""
    if log is None:
        return field.rhs(v, lagged, t, p)

    def outward(w: Any) -> Any:
        return jnp.where(log > 0, jnp.exp(jnp.maximum(log * w, LOWEST_LOG)), w)

    u, lagged = outward(v), outward(lagged) if field.delay_count else lagged
    rate, per_head = field.rhs(u, lagged, t, p), field.per_head(u, lagged, t, p)
    # A rate per head is finite where the product with a huge population is not.
    if len(per_head) == field.size:
        return jnp.where(log > 0, jnp.stack(list(per_head.values())), rate)
    # Dividing by u would underflow in its derivative, which has u squared.
    rate *= jnp.exp(-jnp.maximum(log * v, LOWEST_LOG))
    for k, value in per_head.items():
        rate = jnp.where((np.arange(field.size) == k) & (log > 0), value, rate)
    return rate


def inward(values: Any, log: np.ndarray) -> np.ndarray:
    if not log.any():
        return np.asarray(values, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(log, np.maximum(np.log(values), LOWEST_LOG), values)


def outward(values: np.ndarray, log: np.ndarray) -> np.ndarray:
    if not log.any():
        return values
    with np.errstate(over="ignore"):
        return np.where(log, np.exp(values * log), values)


@dataclass(frozen=True)
class Frame:
    """`field` is the model's without its conserved totals, which follow its parameters in `values`.

    `box` holds the lows and highs of all the model's states, and `ranges` those of the parameters
    numbered `free`, both in the user's units. `log` marks the field's logarithmic states.
    Equilibria are followed to the walls of `outer`, if there is one, and not of the box.
    """

    model: Model
    options: Options
    field: Field
    values: np.ndarray
    kept: np.ndarray
    box: np.ndarray
    log: np.ndarray
    free: tuple[int, ...] = ()
    ranges: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((2, 0)))
    outer: "Frame | None" = None

    @property
    def size(self) -> int:
        return self.field.size

    @cached_property
    def names(self) -> list[str]:
        return [self.field.parameters[k] for k in self.free]

    @cached_property
    def invariant(self) -> np.ndarray:
        return invariant_states(self.model)[self.kept]

    @cached_property
    def guessed(self) -> np.ndarray:
        return guessed(self.model)

    @cached_property
    def log_free(self) -> np.ndarray:
        return np.array([name in self.model.log for name in self.names], bool)

    @cached_property
    def logarithmic(self) -> bool:
        return bool(self.log.any() or self.log_free.any())

    @cached_property
    def walls(self) -> np.ndarray:
        """The box in working coordinates."""
        return inward(self.box[:, self.kept], self.log)

    @cached_property
    def span(self) -> np.ndarray:
        """The ranges in working coordinates."""
        return inward(self.ranges, self.log_free)

    @cached_property
    def setting(self) -> Setting:
        pick = np.eye(len(self.values))[list(self.free)]
        free = np.column_stack([pick, self.log_free, 1 / (self.span[1] - self.span[0])])
        return Setting(np.array([self.log, *self.walls, self.invariant & ~self.log], float), free)

    def sizes(self, v: np.ndarray) -> np.ndarray:
        return self.setting.sizes(v, np)

    def over(self, ranges: Mapping[int, Any], values: np.ndarray | None = None) -> "Frame":
        """The same frame with other free parameters, by their numbers."""
        ends = np.array(list(ranges.values()), float).reshape(-1, 2).T
        base = self.values if values is None else values
        return replace(self, free=tuple(ranges), ranges=ends, values=base)

    def parameters(self, base: np.ndarray, free: np.ndarray) -> np.ndarray:
        """All parameters [rows, P], from their base values and the free working coordinates."""
        p = np.array(np.broadcast_to(base[..., : len(self.values)], (len(free), len(self.values))))
        for k, index in enumerate(self.free):
            p[:, index] = self._exactly(free[:, k], k)
        return p

    def _exactly(self, working: np.ndarray, k: int) -> np.ndarray:
        values = np.exp(working) if self.log_free[k] else working.copy()
        rounding = 1e-12 * (self.span[1, k] - self.span[0, k])
        for end, value in zip(self.span[:, k], self.ranges[:, k], strict=True):
            values[np.abs(working - end) <= rounding] = value
        return values

    def free_of(self, p: np.ndarray) -> np.ndarray:
        return inward(p[..., list(self.free)], self.log_free)

    def unit(self, free: np.ndarray) -> np.ndarray:
        """Free working coordinates, with the ranges as [0, 1]."""
        return (free - self.span[0]) / (self.span[1] - self.span[0])

    def expand(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """All the model's states, from the field's."""
        return self.field.expand(u, p) if isinstance(self.field, ReducedField) else u

    def states(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.expand(outward(v, self.log), p)

    def margins(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        """How far inside each wall of the box [rows, 2 * states] these states are, scaled."""
        (low, high), states = (self.outer or self)._all_walls, v
        if self.size < len(self.model.states):
            states = self.states(v, p)
            states[:, self.kept] = v
        return np.hstack([states - low, high - states]) / np.tile(
            np.ptp(self._all_walls, axis=0), 2
        )

    @cached_property
    def _all_walls(self) -> np.ndarray:
        walls = self.box.copy()
        walls[:, self.kept] = self.walls
        return walls

    def lengths(self, v: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Euclidean lengths, in the user's states, of working vectors at the states v."""
        vectors = vectors * np.where(self.log, outward(v, self.log), 1.0)
        if isinstance(self.field, ReducedField):
            vectors = self.field.expand(vectors, np.zeros((len(vectors), len(self.values))))
        largest = np.abs(vectors).max(axis=1)
        return largest * np.linalg.norm(vectors / largest[:, None], axis=1)

    def warped(self, v: np.ndarray) -> np.ndarray:
        """States in coordinates in which `sizes` is about 1."""
        low, high = self.walls
        knee = np.maximum(high - low, 1e-300) / 300
        if not self.log.any():
            return v / (high - low) + np.arcsinh(v / knee) / 4
        plain = v / (high - low) + np.arcsinh(v / knee) / 4
        return np.where(self.log, v / np.minimum(high - low, _LOG_SPAN), plain)

    def place(self, p: np.ndarray) -> str:
        return ", ".join(f"{self.field.parameters[k]} = {p[k]:.7g}" for k in self.free)

    def stretch(self, p: np.ndarray) -> str:
        """The values that the free parameters span in the rows of p."""
        spans = [dict.fromkeys(f"{f(p[:, k]):.7g}" for f in (min, max)) for k in self.free]
        pairs = zip(self.names, spans, strict=True)
        return ", ".join(f"{name} = {' to '.join(span)}" for name, span in pairs)


def guessed(model: Model) -> np.ndarray:
    """Which states have no domain of their own."""
    return np.array([name not in (model.domain or ()) for name in model.states])


def make_frame(
    model: Model,
    options: Options,
    box: np.ndarray,
    over: Mapping[str, tuple[float, float]],
    state: np.ndarray | None = None,
    varied: tuple[str, ...] = (),
) -> Frame:
    """Conserved totals come from `state`, or the model's start. They must hold whatever the
    values of the parameters in `over` and `varied`."""
    field, values = model._field, np.array(model._values)
    log = np.array([name in model.log for name in model.states])
    kept = np.arange(field.size)
    laws = conservation_laws(model, [*over, *varied])
    if len(laws) == field.size:
        raise BifkitError("no state of this model changes: all its rates are zero")
    if len(laws):
        if state is None and model.start is None:
            names = ", ".join(np.array(model.states)[laws[0] != 0])
            raise BifkitError(
                f"the model conserves a total of {names}; give it a start, which sets that total"
            )
        eliminated = _eliminated(laws, 2 * log + invariant_states(model))
        totals = laws @ (model._state_vector(model.start) if state is None else state)
        field, values = reduce_field(field, laws, eliminated), np.append(values, totals)
        kept = np.setdiff1d(kept, eliminated)
    box = np.array(box, float)
    box[0] = np.where(
        log, np.maximum(box[0], np.minimum(1e-30 * box[1], 1e-30) * (box[0] == 0)), box[0]
    )
    frame = Frame(model, options, field, values, kept, box, log[kept])
    return frame.over({list(model.parameters).index(name): ends for name, ends in over.items()})


def _eliminated(laws: np.ndarray, worth: np.ndarray) -> list[int]:
    """One state for each law, sparing those whose zero or logarithm matters."""
    chosen: list[int] = []
    pattern = laws / np.maximum(np.abs(laws).max(axis=0), 1e-300)
    for state in sorted(range(len(worth)), key=lambda k: (worth[k], -k)):
        if np.linalg.matrix_rank(pattern[:, [*chosen, state]]) > len(chosen):
            chosen.append(state)
    return sorted(chosen)
