"""From the working coordinates of the free parameters to the user's values."""

from jaxtyping import Float, Int

from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.control import Variables, when
from bifkit._native.kernel import rowwise


def put_free(
    out: Float[Array, " parameter"],
    working: Float[Array, " unknown"],
    numbers: Int[Array, " free"],
    ranges: Float[Array, "5 free"],
) -> None:
    """The rows of `ranges`: is logarithmic, the working ends, the user's ends."""
    for k in range(numbers.size):
        (log, *ends, low, high), value = ranges[:, k], Variables(own=working[k])
        with when(log > 0):
            value.own = xp.exp(working[k])
        for end, exact in zip(ends, (low, high), strict=True):
            on_end = abs(working[k] - end) <= 1e-12 * (ends[1] - ends[0])
            value.own = xp.where(on_end, exact, value.own)
        out[numbers[k]] = value.own


@rowwise("free")
def with_free(
    working: Float[Array, " free"],
    base: Float[Array, " parameter"],
    numbers: Int[Array, " free"],
    ranges: Float[Array, "5 free"],
    *,
    out: Float[Array, " parameter"],
) -> None:
    out.copy_from(base)
    put_free(out, working, numbers, ranges)
