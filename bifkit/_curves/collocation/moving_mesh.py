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

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import Constants, OrbitSystem
from bifkit._engine.linear import product

_RIGIDITY = 10.0  # α. From 3 to 30, stiff branches take about as few steps; below 0.1 they stall.
_FLOOR = 1e-3  # of a state's extent: a smaller bend in an interval is no feature to follow
_WIDTH_WEIGHT = 0.3  # in the norm, of an e-fold change of all widths


class MovingMeshSystem(OrbitSystem):
    """Each interval's nodes are followed by the logarithm of how far it has been stretched.

    The last extra constant says whether the mesh may move. A smooth orbit has no need of it.
    """

    stretches = 1

    @property
    def extra_constants(self) -> int:
        return 2

    def drifts(self, constants: Array) -> Array:
        return self.unpack(constants).extras[1] > 0

    def widths(self, x: Any, known: Constants, xp: Any = jnp) -> Any:
        widths = known.widths * xp.exp(self.blocks(x)[..., -1])
        return widths / widths.sum(axis=-1, keepdims=True)

    def stretch_weights(self, active: Any, xp: Any) -> Any:
        return (_WIDTH_WEIGHT * active / xp.sqrt(active.sum(axis=-1, keepdims=True)))[..., None]

    def pulls(
        self, nodes: Float[Array, "node state"], known: Constants
    ) -> tuple[Float[Array, "2 node*state"], Float[Array, " 2"], Float[Array, " 2"]]:
        local, mobile = basis(self.degree), known.extras[1] > 0
        slopes, quadrature = jnp.asarray(local.node_slopes), local.quadrature[:, None]
        first = product(slopes, nodes / known.scale)
        second = product(slopes, first)
        weight = second / (jnp.sum((first**2 + second**2) * quadrature, axis=0) + _FLOOR**2)
        weight = weight * (np.array([1 - local.nodes, local.nodes])[..., None] * quadrature)
        by_node = jnp.sum(weight[:, :, None] * slopes[..., None], axis=1).reshape(2, -1)
        by_duration = np.array([-_RIGIDITY, _RIGIDITY]) - jnp.sum(weight * first, axis=(1, 2))
        by_stretch = jnp.where(mobile, by_duration, np.array([1.0, 0.0]))
        return by_node * mobile, by_stretch, by_duration * mobile
