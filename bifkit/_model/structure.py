"""What the equations preserve: zeros of states, and linear totals. Found at random points."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from bifkit._model.field import Field, digest
from bifkit._model.model import Model
from bifkit._model.relations import linear_relations
from bifkit._model.sampling import random_states, spread, state_scales

_REMEMBERED = 64
_BLOCK = 1024  # samples evaluated at once, which bounds the memory


def _points(
    model: Model, random: np.random.Generator, count: int, varied: Sequence[bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """(u, lagged, t, p). Varied parameters keep their signs, and leave zero."""
    values = model._values
    factors = np.abs(spread(random, count, values.size))
    factors = np.where(random.random((count, 1)) < 0.6, factors**0.05, factors)
    p = np.where(varied, np.where(values == 0, 1.0, values) * factors, values)
    return *random_states(model, random, count), np.abs(spread(random, count)), p


def _remembered(model: Model, key: tuple, compute: Any) -> np.ndarray:
    cache = model._field.structure
    if key not in cache:
        if len(cache) > _REMEMBERED:
            del cache[next(each for each in cache if each[0] != "reduced")]
        cache[key] = compute()
    return cache[key].copy()


def invariant_states(model: Model) -> np.ndarray:
    """For each state, whether f_i = 0 wherever u_i = 0, for all parameter values.

    Where f_i is undefined at zero, as x log(x) is, its limit decides.
    """
    signs = tuple(model._values < 0)
    found = _remembered(model, ("invariant", signs), lambda: _invariant_states(model))
    return found & (model._periods == 0)  # an angle's zero is a place like any other


def _invariant_states(model: Model) -> np.ndarray:
    field, random = model._field, np.random.default_rng(0)
    candidates = np.arange(field.size)
    for count in (4, 128):  # the first round rules out most states cheaply
        points = _points(model, random, count, [True] * model._values.size)
        verdicts = [np.zeros((0, 2), bool)]
        step = max(1, 2_000_000 // (count * field.size))
        for low in range(0, candidates.size, step):
            verdicts.append(_on_faces(field, candidates[low : low + step], points, random))
        refuted, confirmed = np.concatenate(verdicts).T
        candidates = candidates[~refuted & (confirmed | (count == 4))]
    return np.isin(np.arange(field.size), candidates)


def _on_faces(
    field: Field, states: np.ndarray, points: tuple, random: np.random.Generator
) -> np.ndarray:
    """For each of `states`: whether f_i is nonzero at some point of its face, and zero at some."""
    rows = np.arange(states.size)

    def rate(value: float) -> np.ndarray:
        u = np.repeat(points[0][None], states.size, axis=0)
        u[rows, :, states] = value
        _, lagged, t, p = points
        return np.abs(field.probe(u, lagged, t, p, random)[rows, :, states])

    at_zero = rate(0.0)
    refuted, confirmed = (at_zero > 0).any(axis=1), (at_zero == 0).any(axis=1)
    if not (refuted | confirmed).all():
        near = rate(1e-250)
        limit = ~(near > 1e-100).any(axis=1) & (near < 1e-100).any(axis=1)
        confirmed |= limit
    return np.stack([refuted, confirmed], axis=1)


def conservation_laws(model: Model, free: Iterable[str] | None = None) -> np.ndarray:
    """Rows L [k, n] with L·f = 0 at every state, in reduced row echelon form.

    They hold for all values of the parameters in `free` (by default, of all parameters), with the
    others at the model's values. They span the null space of f sampled at random points.
    """
    names = model.parameters if free is None else [model._parameter_name(each) for each in free]
    varied = [name in names for name in model.parameters]
    fixed = tuple(None if v else x for v, x in zip(varied, model._values, strict=True))
    key = ("laws", fixed, tuple(np.floor(np.log10(np.abs(state_scales(model))) / 3)))
    return _remembered(model, key, lambda: linear_relations(_sampled_rates(model, varied)))


def _sampled_rates(model: Model, varied: Sequence[bool]) -> np.ndarray:
    """f at random points. At half of them only some states are nonzero, so that a slow process
    shows on its own, however small it is beside the others."""
    n, random = model._field.size, np.random.default_rng(0)
    count = 4 * n + 800
    u, lagged, t, p = _points(model, random, count, varied)
    share = (1.0 / (n + 1)) ** np.maximum(random.uniform(-1, 1, (count, 1)), 0)
    present = random.random((count, n)) < share
    u, lagged = u * present, lagged * present[:, None]
    blocks = [slice(low, low + _BLOCK) for low in range(0, count, _BLOCK)]
    rates = np.concatenate(
        [model._field.probe(u[b], lagged[b], t[b], p[b], random) for b in blocks]
    )
    usable = (np.abs(rates) < 1e100).all(axis=1)
    rates = np.where(np.abs(rates) < 1e-100, 0.0, rates)
    # Where the rest overflowed, rows of zeros are no evidence.
    return rates[usable & (rates.any(axis=1) | usable.all())]


class ReducedField(Field):
    """A field on the states that remain once L u = totals is solved for the eliminated ones.

    The totals are further parameters, plus `coupling` times those of the parent."""

    def __init__(
        self, parent: Field, laws: np.ndarray, eliminated: tuple[int, ...], coupling: np.ndarray
    ) -> None:
        self.parent, self.coupling, self.discrete = parent, coupling, parent.discrete
        self.kept = np.setdiff1d(np.arange(parent.size), eliminated)
        super().__init__(
            [parent.states[i] for i in self.kept],
            [*parent.parameters, *(f"total {k + 1}" for k in range(len(laws)))],
            parent.delay_expressions,
            parent.period_expression,
            parent.forced,
        )
        self.key = parent.key and digest(parent.key, laws.tolist(), eliminated, coupling.tolist())
        self.switch_count = parent.switch_count
        self._from_totals = np.linalg.inv(laws[:, eliminated]).T
        self._from_kept = -laws[:, self.kept].T @ self._from_totals
        self._order = np.argsort([*self.kept, *eliminated])

    def expand(self, u: Any, p: Any, xp: Any = np) -> Any:
        """The parent's state [..., n] at the reduced state `u`. `xp` is NumPy or jax.numpy."""
        known = len(self.parent.parameters)
        totals = p[..., known:]
        for k in np.flatnonzero(self.coupling.any(axis=0)).tolist():
            totals = totals + p[..., k : k + 1] * self.coupling[:, k]
        # Products and sums, unlike matrix products, fuse with the code around them.
        rest = (u[..., None] * self._from_kept).sum(-2)
        rest = rest + (totals[..., None] * self._from_totals).sum(-2)
        u = xp.broadcast_to(u, (*rest.shape[:-1], self.size))
        return xp.concatenate([u, rest], axis=-1)[..., self._order]

    def _lifted(self, u: Any, lagged: Any, t: Any, p: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        u, p = xp.asarray(u), xp.asarray(p)
        if self.delay_count:
            lagged = self.expand(xp.asarray(lagged), p[..., None, :], xp)
        else:
            lagged = np.zeros((0, self.parent.size))
        return self.expand(u, p, xp), lagged, t, p[..., : len(self.parent.parameters)]

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self.parent.rhs(*self._lifted(u, lagged, t, p, jax.numpy))[self.kept]

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        return self.parent.evaluate(*self._lifted(u, lagged, t, p, np))[..., self.kept]

    def step(self, u: Any, p: Any, xp: Any = np) -> Any:
        u, _, _, p = self._lifted(u, None, 0.0, p, xp)
        return self.parent.step(u, p, xp)[..., self.kept]

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self.parent.switches(*self._lifted(u, lagged, t, p, jax.numpy))


def reduce_field(
    field: Field, laws: np.ndarray, eliminated: Iterable[int], coupling: np.ndarray | None = None
) -> ReducedField:
    """The field without the states at the indices `eliminated`, one for each law.

    Its parameters are those of `field`, followed by the totals `laws @ u - coupling @ p`.
    """
    laws, indices = np.asarray(laws, float), tuple(int(i) for i in eliminated)
    coupling = np.zeros((len(laws), 0)) if coupling is None or not coupling.any() else coupling
    key = ("reduced", laws.tobytes(), indices, coupling.tobytes())
    if key not in field.structure:
        field.structure[key] = ReducedField(field, laws, indices, coupling)
    return field.structure[key]
