"""Cycles on a mesh that travels with the orbit's fronts and spikes.

On a fixed mesh, a step can move a front by no more than its width, so a relaxation cycle takes
thousands of steps. Here each interval's width is an unknown. Moving the mesh points changes the
nodes but not the orbit, and of all such moves Newton's step takes the one with which the intervals
best keep their velocities and durations. It minimises

    Σ_j ( ∫ |δu' - δ_j u'|² / (|u'|² + |u''|² + floor²) + α δ_j² ),

where δ_j is the change in the logarithm of the duration, and derivatives are by the interval's own
coordinate. A front then moves by a change in the durations before it, in which the equations are
almost linear. The minimum gives one equation at each mesh point: its two intervals pull on it
equally. They take the place of the phase condition.
"""

import numpy as np
from jaxtyping import Float

from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import OrbitSystem
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, constant, empty
from bifkit._native.control import loop, when
from bifkit._native.kernel import rowwise

RIGIDITY = 10.0  # α. From 3 to 30, stiff branches take about as few steps; below 0.1 they stall.
_FLOOR = 1e-3  # of a state's extent: a smaller bend in an interval is no feature to follow
WIDTH_WEIGHT = 0.3  # in the norm, of an e-fold change of all widths


class MovingMeshSystem(OrbitSystem):
    """Each interval's nodes are followed by the logarithm of how far it has been stretched.

    The last extra constant says whether the mesh may move. A smooth orbit has no need of it.
    """

    stretches = 1

    @property
    def extra_constants(self) -> int:
        return 2

    def widths(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray:
        step = self.interval_size
        return _stretched(self.mesh(constants), x[..., self.scalar_count + step - 1 :: step])


@rowwise()
def _stretched(
    widths: Float[Array, " interval"],
    logs: Float[Array, " interval"],
    *,
    out: Float[Array, " interval"],
) -> None:
    stretch(widths, logs, out)


def stretch(widths: Vector, logs: Vector, result: Array) -> None:
    result[:] = widths
    for j in loop(result.size):
        with when(logs[j] != 0):
            result[j] = result[j] * xp.exp(logs[j])
    result[:] = result * (1 / result.sum())


def pulls(nodes: Float[Array, " node"], by_node: Float[Array, "2 node"]) -> Float[Array, "2"]:
    """How one scaled state of an interval pulls on each of its ends, in a kernel. Fills in the
    derivatives by its nodes, and returns those by the logarithm of the duration."""
    local, lanes = basis(nodes.size - 1), nodes.lanes
    slopes, quadrature = constant(local.node_slopes), constant(local.quadrature)
    both, by_duration = empty(3, nodes.size, lanes=lanes), empty(2, lanes=lanes)
    both[0] = nodes
    for order in loop(2):
        for k in loop(nodes.size):
            both[order + 1, k] = (slopes[k] * both[order]).sum()
    weights, first, second = both
    inverse = 1 / ((quadrature * (first**2 + second**2)).sum() + _FLOOR**2)
    shares = constant(np.array([1 - local.nodes, local.nodes]) * local.quadrature)
    for end in loop(2):
        weights[:] = second * inverse * shares[end]
        for k in loop(nodes.size):
            by_node[end, k] = (slopes[:, k] * weights).sum()
        by_duration[end] = -(weights * first).sum()
    return by_duration
