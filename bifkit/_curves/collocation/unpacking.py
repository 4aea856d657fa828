"""The polynomials of orbits, from their vectors of unknowns."""

import numpy as np
from jaxtyping import Float

from bifkit._curves.collocation.moving_mesh import stretch
from bifkit._curves.collocation.system import OrbitSystem
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector
from bifkit._native.control import loop, when
from bifkit._native.kernel import native
from bifkit._native.scalars import Truth, Whole


@native(scans=True)
def _most_intervals(widths: Float[Array, "row interval"]) -> Whole:
    return Vector(widths.shape[0], lambda k: (widths[k] > 0).count()).reduced(xp.maximum, 0)


@native(scans=True)
def _unpack(
    x: Float[Array, "row unknown"],
    fixed: Float[Array, "row room"],
    scalars: Whole,
    d: Whole,
    stretches: Whole,
    nodes: Float[Array, "row interval node n"],
    widths: Float[Array, "row interval"],
) -> Truth:
    """Each node has d components, of which the first n are states. Says whether the sizes fit."""
    rows, count, order, n = nodes.shape
    size = order * d + stretches
    fit = (scalars + count * size <= x.shape[1]) & (count <= fixed.shape[1]) & (n <= d)
    for k in loop(rows * fit):
        blocks, widths[k] = x[k].part(scalars, count, size), fixed[k]
        for j in loop(count):
            with when(n == d):
                nodes[k, j].copy_from(blocks[j])
            with when(n < d):
                nodes[k, j] = blocks[j].part(0, order, d)
        with when(stretches > 0):
            stretch(widths[k], blocks[:, size - 1], widths[k])
    return fit


def unpacked(
    system: OrbitSystem, x: Float[np.ndarray, "row unknown"], constants: np.ndarray
) -> tuple[Float[np.ndarray, "row interval node n"], Float[np.ndarray, "row interval"]]:
    """The states at the nodes, and the widths."""
    form = len(x), _most_intervals(fixed := system.mesh(constants))
    found = np.empty((*form, system.degree + 1, system.field.size)), np.empty(form)
    if not _unpack(x, fixed, system.scalar_count, system.width, system.stretches, *found):
        raise ValueError("these orbits have fewer unknowns than their meshes")
    return found
