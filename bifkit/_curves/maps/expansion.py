"""The Taylor expansion of a map's k-th iterate at points of period k."""

from dataclasses import replace
from typing import Any

import numpy as np

from bifkit._curves.steady.normal_forms import dot, expansion_at
from bifkit._dynamics.dense import generic
from bifkit._dynamics.derivatives import forms
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import outward


class MapExpansion:
    """A `criticality.Expansion`, in the states themselves: in their logarithms, the increment
    would be that of another map."""

    def __init__(self, space: StateSpace, v: np.ndarray, p: np.ndarray) -> None:
        plain = replace(space, log=space.log & False)
        self.local = expansion_at(plain, outward(v, space.log), p)
        self.local.sizes = space.sizes(v) * np.where(space.log, self.local.v, 1.0)

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return dot(left, right)

    def mode(self, multiplier: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mode = self.local.mode(multiplier - 1)
        return mode.history, mode.left / np.reshape(multiplier, (-1, 1)), np.zeros(mode.left.shape)

    def forms(self, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return forms(self.local.space, self.local.v, self.local.p, *vectors)

    def response(self, multiplier: Any, forcing: np.ndarray) -> tuple[np.ndarray, float]:
        return self.local.response(multiplier - 1, forcing), 0.0

    def probes(self, multiplier: float, aside: float) -> np.ndarray:
        sizes = self.local.sizes
        forcings = generic(2, *sizes.shape) * sizes
        return np.array([self.response(multiplier + aside, f)[0] / sizes for f in forcings])
