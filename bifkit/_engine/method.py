"""What the loop on a CPU needs of a kind of curve: its norm, and a step of Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from bifkit._native.arrays import Array, call
from bifkit._native.routine import Definition, Routine, routine
from bifkit._native.scalars import Truth
from bifkit._native.tracing import Shape


class Links(NamedTuple):
    """The addresses of a method's routines, and the `Setting` that all jobs share."""

    routines: Int[Array, " routine"]
    states: Float[Array, "5 state"]
    free: Float[Array, "free column"]


@dataclass(frozen=True, repr=False)
class Method:
    """This one calls the system's own JAX functions. Its `repr` says all that a kernel depends on.

    Of the system it needs:
    `hard`: a branch lands exactly on the limits of this many leading unknowns. It steps past the
        limits of the others, where it may be singular.
    `weights(x, constants, data)`: those of the norm. Unknowns of weight zero are only carried.
    `newton(x, guess, border, constants, data)`: solves [F'; border] [step, tangent] = [[-F, 0],
        [0, 1]], and gives a payload of by-products for the host. `guess` is the linear prediction,
        to which a phase condition may refer: with the cubic one, a drift would feed on itself.
    """

    system: Any
    adaptive = False  # whether sizes vary, and the payload begins with the strain

    def __repr__(self) -> str:
        return self._name

    @cached_property
    def _name(self) -> str:
        return f"Method({self.system.hard})"

    def payload_size(self, size: int) -> int:
        return self.system.payload_size

    def routine(
        self,
        function: Callable[..., Any],
        data: Any,
        inputs: Sequence[Shape],
        outputs: Sequence[Shape],
        lanes: int = 1,
        varying: int | None = None,
    ) -> Routine:
        """`function(*inputs, data)`, which a kernel calls with the two arrays of `data`.

        Only so many `varying` inputs have lanes; by default all do, as in a batch."""

        def apply(*arrays: Any) -> Any:
            *own, states, free, state_masks, free_masks = arrays
            return function(*own, type(data)(states, free).with_masks(state_masks, free_masks))

        shapes = [*inputs, data.states.shape, data.free.shape]
        name = repr(self.system), function.__name__, *shapes
        shared = len(shapes) - varying if varying else 0
        definition = Definition(apply, shapes, outputs, lanes, shared, lanes > 1 and not shared)
        return routine(self.system.field, name, definition, *data.masks())

    def newton_routines(self, data: Any, constants: int) -> list[Routine]:
        """For jobs with so many constants. They come first among the `Links`."""
        vector, payload = (self.system.size,), (self.system.payload_size,)
        inputs = [vector, vector, vector, (constants,)]
        return [self.routine(self.system.newton, data, inputs, [vector, vector, payload])]

    def norm_routines(self, data: Any, constants: int) -> list[Routine]:
        vector = (self.system.size,)
        return [self.routine(self.system.weights, data, [vector, (constants,)], [vector])]

    def weights(self, links: Links, x: Array, constants: Array, result: Array) -> None:
        call(
            links.routines[links.routines.size - 1], x, constants, links.states, links.free, result
        )

    def newton(
        self, links: Links, x: Array, guess: Array, border: Array, constants: Array, *results: Array
    ) -> None:
        call(links.routines[0], x, guess, border, constants, links.states, links.free, *results)

    def drifts(self, links: Links, constants: Array) -> Truth:
        """See `stepping.curvature`."""
        return False
