"""Cycles from a Hopf point to a long period, against AUTO-07p at equal accuracy.

A side's error is the largest relative error of the periods at a few marks and of the parameter at
the last period, measured against AUTO on a very fine mesh. AUTO is timed with the fastest of many
meshes, step sizes and coordinates whose error is no larger than bifkit's. It computes multipliers,
but does not look for folds or branch points: near the homoclinic orbit it would spend most of its
time locating false ones. bifkit too has coarser settings than its defaults, and the report also
gives its time with those.
"""

import itertools
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks import problems
from benchmarks.auto import PERIOD, Program, Run, numbered
from benchmarks.harness import Disagreement, Job, Timing, agree, quickest, timed

_TUNED = {"max_step": 0.06, "mesh_tolerance": 5e-6}
_INTERVALS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224)
_DEGREES = (4, 5, 7)
_FINEST = {"NTST": 300, "NCOL": 5, "EPSL": 1e-10, "EPSU": 1e-10}
# AUTO prints eleven digits, and locates marks only to about 1e-9.
_LEAST_ERROR = 2e-9


@dataclass(frozen=True)
class Cycles:
    """`state` is an equilibrium of `model()` just below the Hopf point. `programs` gives AUTO's
    forms of the model, each with that state in its own coordinates."""

    model: Callable[[], bk.Model]
    name: str
    span: tuple[float, float]
    state: Sequence[float]
    marks: Sequence[float]
    max_period: float
    programs: Callable[[Sequence[float]], list[tuple[Program, Any]]]
    step: float

    def ours(self) -> Timing:
        model, over = self.model(), {self.name: self.span}
        hopf = bk.point(bk.continuation(model, over, self.state), "HB1")

        def run(**settings: Any) -> Timing:
            options, marks = (
                bk.Options(max_period=self.max_period, **settings),
                {self.name: self.marks},
            )
            return timed(
                lambda: bk.continuation(model, over, hopf, marks=marks, options=options), 30
            )

        tuned, default = run(**_TUNED), run()
        extras = {"steps": tuned.answer.sizes["point"], "settings": _TUNED}
        return replace(tuned, extras=extras | {"with_defaults": default.seconds})

    def _our_values(self, result: Any) -> np.ndarray:
        period, values = result.period.values, result.parameters.sel(parameter=self.name).values
        marked = np.flatnonzero(result["type"].values == "UZ")
        last = np.argmax(np.where(np.isfinite(period), period, 0))
        agree("the last periods", period[last] / self.max_period, 1, 1e-6)
        return np.r_[np.sort(period[marked]), values[last]]

    def hopf_points(self) -> Iterator[tuple[Program, Run]]:
        for program, state in self.programs(self.state):
            start = {"U": numbered(state), "PAR": {1: self.model().parameters[self.name]}}
            steps = {"DS": self.step / 20, "DSMAX": self.step / 4, "EPSS": 1e-9}
            yield program, program.run(start | steps | {"ICP": [1], "STOP": ["HB1"]})

    def follow(self, program: Program, hopf: Run, settings: Any, repeats: int = 1) -> Run:
        constants = {
            "IPS": 2, "IRS": hopf.label("HB"), "ICP": [1, PERIOD], "THL": {PERIOD: 0.0},
            "DS": settings["DSMAX"] / 10, "UZR": {1: list(self.marks)}, "NMX": 1000,
            "UZSTOP": {PERIOD: self.max_period}, "EPSS": 1e-8, "ILP": 0, "SP": ["BP0"],
        }  # fmt: skip
        return program.run(constants | settings, hopf, repeats, limit=60)

    def _error(self, run: Run, exact: np.ndarray) -> float:
        values = _auto_values(run)
        return float(np.abs(values / exact - 1).max()) if values.shape == exact.shape else np.inf

    def _accurate_runs(
        self, starts: list[tuple[Program, Run]], exact: np.ndarray, allowed: float
    ) -> Iterator[tuple[Run, Any, tuple[Program, Run]]]:
        """For each form, degree and step size, the coarsest mesh that is accurate enough."""
        for start, degree, factor in itertools.product(starts, _DEGREES, (1, 4, 16)):
            for intervals in _INTERVALS:
                settings = {"NTST": intervals, "NCOL": degree, "DSMAX": factor * self.step}
                try:
                    run = self.follow(*start, settings)
                except (Disagreement, subprocess.TimeoutExpired):
                    continue
                if self._error(run, exact) <= allowed:
                    yield self.follow(*start, settings, repeats=10), settings, start
                    break

    def peer(self, result: Any) -> Timing:
        starts = list(self.hopf_points())
        exact = _auto_values(self.follow(*starts[0], _FINEST | {"DSMAX": self.step}))
        ours = self._our_values(result)
        if ours.shape != exact.shape:
            raise Disagreement(f"bifkit has {len(ours) - 1} marks, and AUTO {len(exact) - 1}")
        error = agree("periods and last parameter", ours / exact, np.ones_like(exact), 1e-5)
        found = list(self._accurate_runs(starts, exact, max(error, _LEAST_ERROR)))
        if not found:
            raise Disagreement(f"no setting of AUTO reaches bifkit's error of {error:.2g}")
        run, settings, start = quickest(found, lambda each: self.follow(*each[2], each[1]).seconds)
        seconds = min(run.seconds, self.follow(*start, settings, repeats=30).seconds)
        per_step = min(each.seconds / len(each.values) for each, *_ in found)
        extras = {
            "relative_error": error,
            "peer_relative_error": self._error(run, exact),
            "peer_steps": len(run.values),
            "peer_settings": settings,
            "peer_at_equal_steps": per_step * result.sizes["point"],
        }
        return Timing(seconds, extras=extras)


def _auto_values(run: Run) -> np.ndarray:
    """The periods at the marks and the last parameter. Empty if AUTO did not reach the end."""
    marks = run.of_type("UZ")
    return np.r_[np.sort(marks[:-1, -1]), marks[-1, 0]] if run.types[-1] == "UZ" else np.empty(0)


SONG = Cycles(
    model=lambda: bk.example("song2025-asymmetric").with_parameters(c=0.15, b1=0.54),
    name="b1",
    span=(0.53, 0.6),
    state=(0.033355249, 1.361799608),
    marks=(0.55, 0.56, 0.57),
    max_period=1e4,
    programs=lambda state: [
        (problems.asymmetric_song_program(logarithmic=True), np.log(state)),
        (problems.asymmetric_song_program(logarithmic=False), state),
    ],
    step=0.02,
)
LORENZ = Cycles(
    model=lambda: bk.example("lorenz").with_parameters(rho=24.0),
    name="rho",
    span=(10.0, 30.0),
    state=problems.lorenz_state(24.0),
    marks=(14.0, 16.0, 20.0),
    max_period=20.0,
    programs=lambda state: [(problems.lorenz_program(), state)],
    step=0.3,
)


def jobs(device: str) -> list[Job]:
    return [
        Job("cycles_vs_auto", SONG.ours, SONG.peer, target=1.5),
        Job("cycles3_vs_auto", LORENZ.ours, LORENZ.peer, target=1.5),
    ]
