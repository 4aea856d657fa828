"""Sets that end a trajectory within a kernel: all places within a radius of some points.

A kernel cannot search a tree. So a map of each set, seen along two coordinates, names one point
for each pixel, and only the distance to that one is taken. A hit is certain, and a miss is not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from scipy.ndimage import distance_transform_edt

from bifkit._engine.linear import gather, take
from bifkit._model.angles import wrapped
from bifkit._model.field import Field

NO_TARGET = -1
MOST_TARGETS = 16
_PIXELS, _POINTS = 128, 512


class Target(NamedTuple):
    """A place is a state's coordinates over `unit`, with those that are `plain` taken out of their
    logarithm. Under forcing, the phase follows, as a point on a circle of diameter 1."""

    plain: Bool[Any, "*target state"]
    unit: Float[Any, "*target state"]
    seams: Float[Any, "*target place"]  # the period of each coordinate, or 0
    points: Float[Any, "*target point place"]
    radius: Float[Any, "*target"]
    axes: Int[Any, "*target 2"]
    corner: Float[Any, "*target 2"]
    pitch: Float[Any, "*target 2"]
    nearest: Int[Any, "*target pixel"]


class Targets(NamedTuple):
    each: Target
    used: Int[Any, ""]


def target(
    plain: Bool[np.ndarray, " state"],
    unit: Float[np.ndarray, " state"],
    seams: Float[np.ndarray, " place"],
    points: Float[np.ndarray, "point place"],
    radius: float,
) -> Target:
    points = points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]
    axes = np.resize(np.argsort(-np.ptp(points, axis=0)), 2)
    seen = points[:, axes]
    corner, pitch = (
        seen.min(axis=0) - radius,
        (np.ptp(seen, axis=0) + 2 * radius) / _PIXELS + 1e-300,
    )
    image = np.full((_PIXELS, _PIXELS), -1, np.int16)
    image[*np.clip((seen - corner) / pitch, 0, _PIXELS - 1).astype(int).T] = np.arange(_POINTS)
    pixels = distance_transform_edt(image < 0, pitch, return_distances=False, return_indices=True)
    return Target(plain, unit, seams, points, radius, axes, corner, pitch, image[*pixels].ravel())


def gathered(some: Sequence[Target], field: Field) -> Targets:
    """The first `MOST_TARGETS`, in arrays whose shapes do not depend on how many there are."""
    states, places, some = field.size, field.size + 2 * field.forced, some[:MOST_TARGETS]
    kinds: list[tuple[Any, ...]] = [
        (bool, states), (float, states), (float, places), (float, _POINTS, places), (float,),
        (int, 2), (float, 2), (float, 2), (np.int16, _PIXELS**2),
    ]  # fmt: skip
    arrays = [np.zeros((MOST_TARGETS, *shape), kind) for kind, *shape in kinds]
    for number, one in enumerate(some):
        for array, value in zip(arrays, one, strict=True):
            array[number] = value
    return Targets(Target(*arrays), np.int64(len(some)))


def reached(
    targets: Targets, v: Float[Array, "lane state"], turn: Float[Array, " lane"] | None
) -> Int[Array, " lane"]:
    """The number of a target that each lane is in. `turn` is its share of the forcing period."""

    def look(number: Array, found: Array) -> Array:
        own = Target(*(take(array, number) for array in targets.each))
        z = jnp.where(own.plain, jnp.exp(v), v) / own.unit
        if turn is not None:
            angle = 2 * np.pi * turn
            z = jnp.column_stack([z, jnp.cos(angle) / 2, jnp.sin(angle) / 2])
        z = lax.optimization_barrier(own.seams / 2 + wrapped(z - own.seams / 2, own.seams, jnp))
        seen = jnp.stack([take(z, axis, 1) for axis in own.axes], axis=1)
        row, column = jnp.clip(
            ((seen - own.corner) / own.pitch).astype(jnp.int32), 0, _PIXELS - 1
        ).T
        # From the arrays of all targets, so that those of one are not copied first.
        nearest = gather(targets.each.nearest.ravel(), (number * _PIXELS + row) * _PIXELS + column)
        point = gather(targets.each.points.reshape(-1, z.shape[1]), number * _POINTS + nearest)
        inside = jnp.square(wrapped(z - point, own.seams, jnp)).sum(axis=1) <= own.radius**2
        return jnp.where(inside & (found == NO_TARGET), number, found)

    return lax.fori_loop(0, targets.used, look, jnp.full(len(v), NO_TARGET))
