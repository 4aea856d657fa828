"""The sums that `special` declares: convolutions, and products with full and sparse matrices."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bifkit._errors import BifkitError
from bifkit._model.formats.decoding import refusal

# By how XPPAUT recognises it: each kind's name, and its arguments in order.
_KINDS = {
    "conv": ("conv", "ends size width weights root"),
    "fconv": ("fconv", "ends size width weights root own function"),
    "spar": ("sparse", "size width weights indices root"),
    "fspar": ("fsparse", "size width weights indices root own function"),
    "mmul": ("mmult", "width size weights root"),
    "fmmul": ("fmmult", "width size weights root own function"),
    "delm": ("delmmult", "width size weights delays root"),
    "dels": ("delsparse", "size width weights indices delays root"),
}


class Network(NamedTuple):
    """Its i-th value sums weight*root[k], or weight*function(root[k], own[i]), over some k."""

    size: int
    width: int
    weights: str
    root: str
    ends: str = ""
    indices: str = ""
    delays: str = ""
    own: str = ""
    function: str = ""

    def terms(self, i: int, index_at: Callable[[int], int]) -> Iterator[tuple[int, int]]:
        """For each term, its place in the tables and its k."""
        if not self.ends:
            for j in range(self.width):
                place = i * self.width + j
                if (k := index_at(place) if self.indices else j) >= 0:
                    yield place, k
            return
        for j in range(-self.width, self.width + 1):
            k = i + j
            if self.ends[0] == "p":
                k %= self.size
            elif self.ends[0] == "e" and (k := abs(k)) < 2 * self.size:
                k = k if k < self.size else abs(2 * self.size - 2 - k)
            if 0 <= k < self.size:
                yield j + self.width, k


def network_of(text: str) -> Network:
    kind, _, rest = "".join(text.lower().split()).partition("(")
    known = next((entry for start, entry in _KINDS.items() if kind.startswith(start)), None)
    if known is None:
        raise refusal(f"special with {kind[:20]}")
    roles, given = known[1].split(), rest.partition(")")[0].split(",")
    parts = dict(zip(roles, given, strict=False))
    counts = [parts.pop(role, "") for role in ("size", "width")]
    if (
        len(given) != len(roles)
        or not all(given)
        or not all(re.fullmatch(r"0*[1-9]\d{0,8}", count) for count in counts)
        or parts.get("ends", "e")[0] not in "ep0z"
    ):
        raise BifkitError(
            f"expected {known[0]}({', '.join(roles)}), with whole numbers for size and width"
        )
    return Network(int(counts[0]), int(counts[1]), **parts)
