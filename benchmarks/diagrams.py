"""A whole diagram at default settings, against a script for AUTO-07p that knows what to follow."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks.auto import PERIOD, Program, Run, fortran_body, numbered
from benchmarks.harness import Disagreement, Job, Timing, agree, quickest, timed
from benchmarks.problems import located, located_by_auto

# Hodgkin and Huxley (1952), with the potential measured from outside the cell.
_EQUATIONS = {
    "V": "I - 120*m^3*h*(V - 50) - 36*n^4*(V + 77) - 0.3*(V + 54.387)",
    "m": "0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m",
    "h": "0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))",
    "n": "0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n",
}
_DOMAIN = {"V": (-90, 60), "m": (0, 1), "h": (0, 1), "n": (0, 1)}
_FOLD_ERROR = 1e-7  # relative


def _model() -> bk.Model:
    return bk.Model(_EQUATIONS, {"I": 0}, domain=_DOMAIN)


def _field(u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    from sympy import exp

    (v, m, h, n), (current,) = u, p
    return [
        current - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387),
        0.1 * (v + 40) / (1 - exp(-(v + 40) / 10)) * (1 - m) - 4 * exp(-(v + 65) / 18) * m,
        0.07 * exp(-(v + 65) / 20) * (1 - h) - h / (1 + exp(-(v + 35) / 10)),
        0.01 * (v + 55) / (1 - exp(-(v + 55) / 10)) * (1 - n) - 0.125 * exp(-(v + 65) / 80) * n,
    ]


def _ours() -> Timing:
    model = _model()
    return timed(lambda: bk.diagram(model, {"I": (0, 200)}), 20)


def _folds(run: Run) -> np.ndarray:
    return np.sort(run.of_type("LPC")[:, 0])


def _by_auto(result: Any) -> Timing:
    """Its equilibria, and its cycles on the fastest mesh that has the folds right."""
    program = Program(fortran_body(_field, 4, 1), 4)
    start = {"U": numbered(bk.equilibria(_model()).states.values[0]), "PAR": {1: 0.0}}
    steps = {"ICP": [1], "RL1": 200, "DS": 0.5, "DSMAX": 5, "EPSS": 1e-8}
    steady = program.run(start | steps, repeats=20)
    hopf = located(result, "I", ["HB"])
    agree("Hopf points", hopf / located_by_auto(steady, ["HB"]), [1, 1], _FOLD_ERROR)

    def cycles(repeats: int = 1, **settings: Any) -> Run:
        # The branch would turn round at the second Hopf point.
        ends = {
            "RL1": float(hopf[1]) - 0.05,
            "NMX": 2000,
            "DS": 0.1,
            "THL": {PERIOD: 0.0},
            "EPSS": 1e-6,
        }
        first = {"IPS": 2, "IRS": steady.label("HB"), "ICP": [1, PERIOD], "THL": {PERIOD: 0.0}}
        return program.run(first | ends | settings, steady, repeats, limit=120)

    exact = _folds(cycles(NTST=150, NCOL=5, DSMAX=1.0, EPSL=1e-10, EPSU=1e-10, EPSS=1e-8))
    # bifkit also follows the doubled cycles, which come later and have folds of their own.
    main = result.branch == result.branch[result.kind == "cycle"][0]
    ours = located(result.isel(point=main), "I", ["LPC"])
    if ours.shape != exact.shape:
        raise Disagreement(f"bifkit has {len(ours)} folds of cycles, and AUTO {len(exact)}")
    error, found = agree("folds of cycles", ours / exact, 1 + 0 * exact, _FOLD_ERROR), []
    for degree, step in itertools.product((4, 5, 6, 7), (8.0, 32.0)):
        for intervals in (10, 14, 20, 28, 40, 56, 80, 112):
            settings = {"NTST": intervals, "NCOL": degree, "DSMAX": step}
            folds = _folds(cycles(1, **settings))
            if folds.shape == exact.shape and np.abs(folds / exact - 1).max() < _FOLD_ERROR:
                found.append(settings)
                break
    if not found:
        raise Disagreement("no setting of AUTO has the folds right")
    settings = quickest(found, lambda each: cycles(1, **each).seconds)
    seconds = cycles(20, **settings).seconds
    extras = {"relative_error": error, "peer_compile_seconds": program.compile_seconds}
    return Timing(steady.seconds + seconds, extras=extras | {"peer_settings": settings})


def jobs(device: str) -> list[Job]:
    return [Job("hodgkin_huxley_vs_auto", _ours, _by_auto, target=0.5)]
