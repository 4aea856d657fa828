"""Faces on which the flow points inward: they keep concentrations positive, and gates below 1."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float

from bifkit._model.field import REMEMBERED_FIELDS, Field
from bifkit._model.model import Model
from bifkit._model.text.expression import Lagged, Name, operands, walk
from bifkit._model.text.program import Program

_SAMPLES = 96  # on each face
_LARGEST = 100  # states, beyond which faces are not tested
_SHORT_OF_POLE = 1e-6  # of its place
_TINY = 1e-200  # of a state's size: stands for zero, where a logarithm is not defined


def _rates(model: Model, u: np.ndarray, lagged: np.ndarray, p: np.ndarray) -> np.ndarray:
    field = model._field
    times = np.linspace(0, field.period_value(p) if field.periodic else 100, u.shape[-2])
    return field.evaluate(u, lagged, times, p)


def mirrored(
    model: Model, reach: np.ndarray, flipped: np.ndarray, up_to_input: bool = False
) -> bool:
    """Whether changing the sign of these states is a symmetry, so that both signs matter.

    `up_to_input` allows constant terms, as in x' = a + x - x³."""
    shape = (4, 1 + model._field.delay_count, len(reach))
    points = reach * 10 ** np.random.default_rng(0).uniform(-2, 1, shape)
    sign, p = np.where(flipped, -1.0, 1.0), model._values
    here, there = (s * _rates(model, s * points[:, 0], s * points[:, 1:], p) for s in (1, sign))
    with np.errstate(invalid="ignore"):
        odd = here - there - up_to_input * (here - there)[0]
        return bool((np.abs(odd) <= 1e-12 * np.abs(here).max(axis=0)).all())


def _samples(model: Model, low: np.ndarray, high: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """States and delayed states [sample, 1 + delays, n]. Positive ones take many scales."""
    random = np.random.default_rng(0)
    shape = (_SAMPLES, 1 + model._field.delay_count, len(low))
    shrunk = positive & (random.random(shape) < 0.4)
    return low + (high - low) * np.where(shrunk, 1e-4 ** random.random(shape), random.random(shape))


def _on_faces(model: Model, points: np.ndarray, values: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The rate of each state [n, parameters * sample] where it has its entry of `values`."""
    every = np.arange(len(values))
    u = np.repeat(points[None, :, 0], len(values), axis=0)
    u[every, :, every] = values[:, None]
    return np.hstack([_rates(model, u, points[:, 1:], each)[every, :, every] for each in p])


def _surroundings(seen: np.ndarray, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the other states may be: around those seen, and anywhere if they are positive."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    low, high = np.minimum(low * 1.5, low / 1.5), np.maximum(high * 1.5, high / 1.5)
    return np.where(positive, 0.0, low), np.where(positive, 2 * high, high)


def walls_at_zero(
    model: Model, seen: Float[np.ndarray, "point state"], p: Float[np.ndarray, "row parameter"]
) -> Bool[np.ndarray, " state"]:
    """The states that were never seen negative, and that no flow near there can make so."""
    field, reach = model._field, np.abs(seen).max(axis=0)
    # A run that tends to zero passes it by its tolerance.
    positive = (seen >= -1e-9 * reach).all(axis=0)
    # The negative roots of one equation are no artefact: there is nothing else to see.
    if field.size + field.delay_count == 1 or field.size > _LARGEST:
        return positive & False
    if mirrored(model, reach + (reach == 0), reach >= 0, True):
        return positive & False
    while positive.any():
        points = _samples(model, *_surroundings(seen, positive), positive)
        rates = _on_faces(model, points, _TINY * reach, p)
        outward = (rates < -np.sqrt(_TINY) * reach[:, None]).any(axis=1)
        if not (positive & outward).any():
            break
        # A state that only another one's false wall has failed gets a second test.
        share = np.where(positive, (rates < -np.sqrt(_TINY) * reach[:, None]).mean(axis=1), 0.0)
        positive[share.argmax()] = False
    return positive


def lowered(model: Model, box: np.ndarray, seen: np.ndarray, p: np.ndarray) -> np.ndarray:
    """For each state, the least top above all that were seen beyond which the flow points down."""
    if model._field.size > _LARGEST:
        return box[1]
    points, top = _samples(model, box[0], box[1], box[0] == 0), box[1].copy()
    inward, highest = np.ones(len(top), bool), seen.max(axis=0)
    for share in (0.7, 0.4, 0.2, 0.1, 0.03, 0.01):
        trial = highest + share * (box[1] - highest)
        inward &= ~(_on_faces(model, points, trial, p) > 0).any(axis=1)
        top = np.where(inward, trial, top)
    return top


@lru_cache(REMEMBERED_FIELDS)
def _divisors(field: Field) -> tuple[list[int], Program]:
    """The divisors that depend on one state alone, and those states."""
    found, names = {}, (field.states, field.parameters, field.delay_expressions)
    for node in Program(field.expressions or (), *names).nodes:
        for divisor in operands(node, "wide/")[1:]:
            leaves = {each for each in walk([divisor]) if isinstance(each, Name | Lagged)}
            match [x for x in leaves if isinstance(x, Lagged) or x.name not in field.parameters]:
                case [Name(name=name)] if name in field.states:
                    found[divisor] = field.states.index(name)
    return list(found.values()), Program(list(found), field.states, field.parameters)


def _poles(model: Model, p: np.ndarray) -> Iterator[tuple[int, float]]:
    """The states, and their values, at which a divisor like K + 1 - x is zero for all of p."""
    (states, divisors), n = _divisors(model._field), len(model.states)
    values = divisors.numpy(np.arange(3.0)[:, None, None] * np.ones(n), np.zeros((0, n)), 0.0, p)
    for state, (a, b, c) in zip(states, np.moveaxis(values, 2, 0), strict=True):
        if np.allclose(c - b, b - a, 1e-6, 0) and (a != b).all():  # it is linear
            yield state, float((a / (a - b)).max())


def ceilings(model: Model, box: np.ndarray, start: np.ndarray, p: np.ndarray) -> np.ndarray:
    """For each positive state, the first pole above its start from which the flow is turned back.

    Saturating kinetics such as (1 - x)/(K + 1 - x) have roots beyond it that nothing can reach."""
    top = np.full(len(start), np.inf)
    if model.start is None or model.discrete or model._field.size > _LARGEST:
        return top
    with np.errstate(all="ignore"):
        for k, place in _poles(model, p):
            if box[0, k] == 0 and start[k] < place:
                top[k] = min(top[k], (1 - _SHORT_OF_POLE) * place)
        if np.isinf(top).all():
            return top
        highest = np.minimum(top, box[1])
        points = _samples(model, box[0], highest, box[0] == 0)
        inward = (_on_faces(model, points, highest, p) <= 0).mean(axis=1) > 0.5
    return np.where(inward, top, np.inf)
