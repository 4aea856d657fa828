"""Where every analysis works: the states that conserved totals leave, their box and logarithms,
and the free parameters."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._dynamics.dynamics import Dynamics, dynamics_of
from bifkit._dynamics.free_parameters import with_free
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import LOWEST_LOG, inward, outward
from bifkit._model.angles import embedded, wrapped
from bifkit._model.field import Field
from bifkit._model.maps import iterated
from bifkit._model.model import Model
from bifkit._model.structure import ReducedField, conservation_laws, invariant_states, reduce_field
from bifkit._model.totals import coupling_of, onto_totals
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise
from bifkit._options import USUAL, Options

_LOG_FLOOR = 1e-30  # the low end of a logarithmic state whose domain begins at zero
_LOG_SPAN = 12.0  # this many e-folds of a logarithmic state count as the whole box


class Setting(NamedTuple):
    """A state space as data for kernels, so that other values compile nothing.

    The rows of `states` are: is logarithmic, low, high, stays zero, period. A row of `free` picks
    a parameter, and ends with: is logarithmic, 1/range.
    """

    states: Any
    free: Any

    def sizes(self, v: Any, xp: Any = jnp) -> Any:
        """The change of each state that counts as 1: the box, or less for a state near zero."""
        if xp is np:
            return _sizes(v, self.states)
        log, low, high, _, period = self.states
        width = high - low
        outside = xp.maximum(xp.maximum(low - v, v - high), 0.0)
        plain = xp.minimum(width + 3 * outside, 3 * xp.abs(v) + 0.01 * width)
        plain = xp.where(period > 0, period / 2, plain)
        return xp.where(log > 0, xp.minimum(width, _LOG_SPAN), plain)

    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """All but the box and the ranges: what a model's routines are made for."""
        return self.states[[0, 3, 4]], self.free[:, :-1]

    def with_masks(self, states: Any, free: Any) -> "Setting":
        return Setting(
            jnp.concatenate([states[:1], self.states[1:3], states[1:]]),
            jnp.concatenate([free, self.free[:, -1:]], axis=1),
        )

    def parameters(self, base: Any, free: Any, logarithmic: bool) -> Any:
        pick, log = self.free[:, :-2], self.free[:, -2]
        if logarithmic:
            free = jnp.where(log > 0, jnp.exp(log * free), free)
        for k in range(len(pick)):
            base = jnp.where(pick[k] > 0, free[k], base)
        return base


@rowwise()
def _sizes(v: Float[Array, " n"], states: Float[Array, "5 n"]) -> Float[Any, " n"]:
    return Setting(states, None).sizes(v, xp)


@rowwise()
def _margins(
    v: Float[Array, " n"],
    walls: Float[Array, "2 n"],
    box: Float[Array, "2 n"],
    periods: Float[Array, " n"],
) -> Float[Any, "2 n"]:
    return [
        xp.where(periods > 0, 1.0, gap / (box[1] - box[0])) for gap in (v - walls[0], walls[1] - v)
    ]


@rowwise()
def _warped(v: Float[Array, " n"], states: Float[Array, "5 n"]) -> Float[Any, " n"]:
    log, width = states[0] > 0, states[2] - states[1]
    knee = xp.maximum(width, 1e-300) / 300
    return xp.where(log, v / xp.minimum(width, _LOG_SPAN), v / width + xp.arcsinh(v / knee) / 4)


def working_rate(field: Field, log: Any, v: Any, lagged: Any, t: Any, p: Any) -> Any:
    """The vector field for v = log(u) where `log` is set, and v = u elsewhere (or with None)."""
    if log is None:
        return field.rhs(v, lagged, t, p)

    def outward(w: Any) -> Any:
        return jnp.where(log > 0, jnp.exp(jnp.maximum(log * w, LOWEST_LOG)), w)

    u, lagged = outward(v), outward(lagged) if field.delay_count else lagged
    rate, per_head, known = field.with_per_head(u, lagged, t, p)
    # A rate per head is finite where the product with a huge population is not.
    if isinstance(known, np.ndarray) and known.all():
        return jnp.where(log > 0, per_head, rate)
    # Dividing by u would underflow in its derivative, which has u squared.
    rate *= jnp.exp(-jnp.maximum(log * v, LOWEST_LOG))
    return rate if per_head is None else jnp.where(known & (log > 0), per_head, rate)


class Box(NamedTuple):
    """The closed domain. `invariant` marks the states whose rate vanishes where they do."""

    low: Any
    high: Any
    scale: Any
    log: Any
    invariant: Any

    def sizes(self, u: Any, floor: float = 1e-5, xp: Any = jnp) -> Any:
        """What differences between states are relative to. It is never zero."""
        relative = self.log | self.invariant
        return abs(u) + xp.where(relative, 1e-290, floor * self.scale)


@dataclass(frozen=True)
class StateSpace:
    """`field` has the model's states `kept`. The others follow from the conserved totals
    `laws @ u`, which come last in `values`. Before them, a map has the period of its orbits.

    `box` holds the lows and highs of all the model's states, and `ranges` those of the parameters
    numbered `free`, both in the user's units. `log` marks the field's logarithmic states.
    Equilibria are followed to the walls of `outer`, if there is one, and not of the box.
    """

    model: Model
    options: Options
    box: Float[np.ndarray, "2 model_state"]
    log: Bool[np.ndarray, " state"]
    values: Float[np.ndarray, " parameter"]
    kept: Int[np.ndarray, " state"]
    laws: Float[np.ndarray, "law model_state"]
    free: tuple[int, ...] = ()
    ranges: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((2, 0)))
    outer: "StateSpace | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in dataclasses.fields(self))

    @cached_property
    def field(self) -> Field:
        model = self.model
        whole = iterated(model._field) if model.discrete else model._field
        if not len(self.laws):
            return whole
        gone = np.delete(np.arange(whole.size), self.kept)
        return reduce_field(whole, self.laws, gone, self._coupling(self.laws))

    def _coupling(self, laws: np.ndarray) -> np.ndarray:
        return coupling_of(self.model._totals, laws, self.model.states, self.model.parameters)

    @cached_property
    def periods(self) -> np.ndarray:
        """Of the angles; 0 for other states."""
        return self.model._periods[self.kept]

    @property
    def can_cycle(self) -> bool:
        return self.dynamics.dimension > 1 or bool(self.periods.any())

    def apart(self, v: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`v - other`, the short way round any angle."""
        return wrapped(v - other, self.periods) if self.periods.any() else v - other

    def with_steps(self, p: np.ndarray, steps: Any) -> np.ndarray:
        """A map's parameters, for orbits of this period."""
        p = np.array(p)
        p[..., len(self.model.parameters)] = steps
        return p

    @cached_property
    def routines(self) -> dict[Any, Any]:
        """Those that have been looked up for this space, which takes longer than a short call."""
        return {}

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.field)

    @cached_property
    def size(self) -> int:
        return len(self.kept)

    @cached_property
    def names(self) -> list[str]:
        return [self.field.parameters[k] for k in self.free]

    @cached_property
    def invariant(self) -> np.ndarray:
        return invariant_states(self.model)[self.kept]

    @cached_property
    def populations(self) -> np.ndarray:
        """The states that can be exactly zero, and then stay so."""
        return self.invariant & ~self.log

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
    def widths(self) -> np.ndarray:
        """Of the ranges, in working coordinates."""
        return self.span[1] - self.span[0]

    @cached_property
    def setting(self) -> Setting:
        free = np.zeros((len(self.free), len(self.values) + 2))
        free[range(len(free)), self.free], free[:, -2], free[:, -1] = (
            1.0,
            self.log_free,
            1 / self.widths,
        )
        states = [self.log, *self.walls, self.populations, self.periods]
        return Setting(np.array(states, float), free)

    def sizes(self, v: np.ndarray) -> np.ndarray:
        return self.setting.sizes(v, np)

    def over(self, ranges: Mapping[int, Any], values: np.ndarray | None = None) -> "StateSpace":
        """The same space with other free parameters, by their numbers."""
        ends = np.array(list(ranges.values()), float).reshape(-1, 2).T
        base = self.values if values is None else values
        return replace(self, free=tuple(ranges), ranges=ends, values=base)

    def reduced(self, laws: np.ndarray, u: np.ndarray, spare: Iterable[int]) -> "StateSpace | None":
        """On the totals of u, without the first states of `spare` that they determine.

        None if those states do not suffice, or if no state would remain."""
        gone, pattern = list[int](), laws / np.abs(laws).max(axis=0, initial=1e-300)
        for state in spare if len(laws) else ():
            if np.linalg.matrix_rank(pattern[:, [*gone, state]]) > len(gone):
                gone.append(state)
        if not len(laws) == len(gone) < self.size:
            return None
        totals = laws @ u - self._coupling(laws) @ self.values[: len(self.model.parameters)]
        kept, values = np.delete(self.kept, gone), np.append(self.values, totals)
        return replace(self, log=self.log[kept], values=values, kept=kept, laws=laws)

    def parameters(self, base: np.ndarray, free: np.ndarray) -> np.ndarray:
        """All parameters [rows, P], from their base values and the free working coordinates."""
        return with_free(free, base[..., : len(self.values)], *self.placing)

    @cached_property
    def placing(self) -> tuple[Int[np.ndarray, " free"], Float[np.ndarray, "5 free"]]:
        """What `put_free` needs to know of the free parameters."""
        return np.array(self.free, np.int64), np.array([self.log_free, *self.span, *self.ranges])

    def free_of(self, p: np.ndarray) -> np.ndarray:
        return inward(p[..., list(self.free)], self.log_free)

    def unit(self, free: np.ndarray) -> np.ndarray:
        """Free working coordinates, with the ranges as [0, 1]."""
        return (free - self.span[0]) / self.widths

    def at_shares(self, unit: np.ndarray) -> np.ndarray:
        """All parameters [row, P] at these shares [row] or [row, free] of the ranges."""
        (low, high), unit = self.span, unit.reshape(len(unit), len(self.free))
        return self.parameters(self.values, np.where(unit == 1, high, low + unit * (high - low)))

    def shares(self, x: Float[np.ndarray, "row unknown"]) -> Float[np.ndarray, " row"]:
        """Of the one range, for solutions whose first unknown is its parameter."""
        return (x[:, 0] - self.span[0, 0]) / self.widths[0]

    def expand(self, u: np.ndarray, p: np.ndarray | None = None) -> np.ndarray:
        """All the model's states, from the field's."""
        p = self.values if p is None else p
        return self.field.expand(u, p) if isinstance(self.field, ReducedField) else u

    def states(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.expand(outward(v, self.log), p)

    def margins(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        """How far inside each wall of the box [rows, 2 * states] these states are, scaled."""
        (low, high), states = (self.outer or self)._all_walls, v
        if self.size < len(self.model.states):
            states = self.states(v, p)
            states[:, self.kept] = v
        return _margins(states, (low, high), self._all_walls, self.model._periods).reshape(
            len(v), 2 * len(low)
        )

    def physical(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        """States [row, n] like these, at which conserved totals make no species negative."""
        if not (len(self.laws) and self.model._nonnegative):
            return v
        u, species = self.states(v, p), np.isin(self.model.states, self.model._nonnegative)
        wrong, v = (species & (u < 0)).any(axis=1), v.copy()
        if wrong.any():
            # The species that would be negative get a share like that of the others.
            guess = np.where(species & (u < 0), np.minimum(-u, self.box[1] / 3), u)[wrong]
            fitted = onto_totals(self.laws, guess, u[wrong] @ self.laws.T)
            v[wrong] = inward(fitted[:, self.kept], self.log)
        return v

    @cached_property
    def _all_walls(self) -> np.ndarray:
        walls = self.box.copy()
        walls[:, self.kept] = self.walls
        return walls

    def lengths(self, v: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Euclidean lengths, in the user's states, of working vectors at the states v."""
        if self.log.any():
            vectors = vectors * np.where(self.log, outward(v, self.log), 1.0)
        if isinstance(self.field, ReducedField):
            vectors = self.field.expand(vectors, np.zeros((len(vectors), len(self.values))))
        return np.hypot.reduce(np.abs(vectors), axis=1)

    def warped(self, v: np.ndarray) -> np.ndarray:
        """States in coordinates in which `sizes` is about 1. An angle has two."""
        found = _warped(v, self.setting.states)
        if (angles := self.periods > 0).any():
            found = embedded(np.where(angles, v / self.sizes(v), found), 2.0 * angles)
        return found

    def place(self, p: np.ndarray) -> str:
        return ", ".join(f"{self.field.parameters[k]} = {p[k]:.7g}" for k in self.free)

    def stretch(self, p: np.ndarray) -> str:
        """The values that the free parameters span in the rows of p."""
        spans = [dict.fromkeys(f"{f(p[:, k]):.7g}" for f in (min, max)) for k in self.free]
        pairs = zip(self.names, spans, strict=True)
        return ", ".join(f"{name} = {' to '.join(span)}" for name, span in pairs)


def guessed(model: Model) -> np.ndarray:
    """Which states have no domain of their own."""
    given = {*(model.domain or ()), *model.angles}
    return np.array([name not in given for name in model.states])


def _logarithmic(model: Model) -> np.ndarray:
    return np.array([name in model.log for name in model.states])


def whole_space(model: Model, box: Any = 0.0, options: Options | None = None) -> StateSpace:
    """With all the model's states, and no logarithms. Runs in time need no box."""
    n = len(model.states)
    box, log, laws = np.zeros((2, n)) + box, np.zeros(n, bool), np.zeros((0, n))
    if model.angles:
        box = np.where(model._periods > 0, [0 * model._periods, model._periods], box)
    values = np.concatenate([model._values, [1.0] * model.discrete])
    return StateSpace(model, options or USUAL, box, log, values, np.arange(n), laws)


def conserving(
    whole: StateSpace, varied: Iterable[str], state: np.ndarray | None, spare: Iterable[int]
) -> StateSpace:
    """With the model's logarithms, and the totals that hold whatever the parameters `varied`.

    They come from `state`, or from the model's start."""
    model, laws = whole.model, conservation_laws(whole.model, varied)
    whole = replace(whole, log=_logarithmic(model))
    if len(laws) == whole.size:
        raise BifkitError("no state of this model changes: all its rates are zero")
    if not len(laws):
        return whole
    if state is None and model.start is None:
        names = ", ".join(np.array(model.states)[laws[0] != 0])
        raise BifkitError(
            f"a total of {names} is conserved: give the model a start, which fixes the total"
        )
    u = model._state_vector(model.start) if state is None else state
    return whole.reduced(laws, u, spare) or whole


def make_space(
    model: Model,
    options: Options,
    box: np.ndarray,
    over: Mapping[str, tuple[float, float]],
    state: np.ndarray | None = None,
    varied: tuple[str, ...] = (),
) -> StateSpace:
    """For curves in the parameters `over`. States whose zero or logarithm matters are kept."""
    log, (low, high) = _logarithmic(model), box
    low = np.where(log & (low <= 0), _LOG_FLOOR * np.minimum(high, 1.0) * (low == 0), low)
    spare = np.lexsort((-np.arange(log.size), 2 * log + invariant_states(model)))
    space = conserving(whole_space(model, [low, high], options), [*over, *varied], state, spare)
    return space.over({list(model.parameters).index(name): ends for name, ends in over.items()})
