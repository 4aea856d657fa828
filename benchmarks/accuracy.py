"""The errors of bifkit, with default options, and of AUTO-07p at special points that are known.

AUTO has tight tolerances and a fine mesh here. It prints eleven digits, so its errors cannot be
seen below about 1e-11 of the value.
"""

import time
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks import cycles, equilibria, problems
from benchmarks.auto import Run
from benchmarks.harness import Job, Timing, agree
from benchmarks.problems import A, D, H, R

_TIGHT = {"EPSL": 1e-10, "EPSU": 1e-10, "EPSS": 1e-8}
_NEWTON, _FORMULA = "Newton's method at 40 digits", "closed form"
_FOLD = 0.5 + R - D - A * H * R - 2 * (A * (0.5 + R) * H * (D - R)) ** 0.5
# (diagram, type, exact value of the parameter, where the value is from)
_KNOWN = (
    ("song2025", "LP", _FOLD, _FORMULA),
    ("song2025", "BP", 0.20331473026449257, _NEWTON),
    ("song2025", "BP", 0.4203785840254286, _NEWTON),
    ("song2025", "HB", 0.16300295261935066, _NEWTON),
    ("song2025-asymmetric", "HB", 0.5440368448388156, _NEWTON),
    ("song2025-asymmetric", "HOM", 0.5707186605532866, "shooting between the manifolds"),
    ("lorenz", "HB", 470 / 19, _FORMULA),
)
Found = dict[tuple[str, str], list[float]]


def _ours() -> Timing:
    begun, found = time.perf_counter(), Found()
    for name, model, over in (
        ("song2025", bk.example("song2025"), equilibria.OVER_C),
        ("song2025-asymmetric", cycles.SONG.model(), {"b1": cycles.SONG.span}),
        ("lorenz", cycles.LORENZ.model(), {"rho": cycles.LORENZ.span}),
    ):
        table = bk.special_points(bk.diagram(model, over))
        for code, value in zip(table["type"], table[next(iter(over))], strict=True):
            found.setdefault((name, code), []).append(value)
    return Timing(time.perf_counter() - begun, found)


def _peer() -> Found:
    found = Found()

    def keep(name: str, run: Run) -> None:
        for code, row in zip(run.types, run.values, strict=True):
            found.setdefault((name, code), []).append(row[0])

    song = problems.song_program()
    keep("song2025", song.run(equilibria.symmetric_constants(0.5) | _TIGHT))
    keep("song2025", equilibria.song_hopf_by_auto(song, **_TIGHT))
    program, hopf = next(cycles.SONG.hopf_points())
    keep("song2025-asymmetric", hopf)
    branch = cycles.SONG.follow(program, hopf, _TIGHT | {"NTST": 150, "DSMAX": 0.05})
    found["song2025-asymmetric", "HOM"] = [branch.values[-1, 0]]
    keep("lorenz", next(cycles.LORENZ.hopf_points())[1])
    return found


def _table() -> Timing:
    """Both sides in one job with no ratio, since they do different amounts of work."""
    ours = _ours()
    peers, rows = _peer(), []
    for name, code, exact, source in _KNOWN:
        row: dict[str, Any] = {"model": name, "type": code, "exact": exact, "source": source}
        for side, found in (("our_error", ours.answer), ("peer_error", peers)):
            values = np.array(found.get((name, code), [np.inf]))
            row[side] = agree(
                f"{code} of {name}", values[np.argmin(abs(values - exact))], exact, 1e-6
            )
        rows.append(row)
    return Timing(ours.seconds, extras={"table": rows})


def jobs(device: str) -> list[Job]:
    return [Job("accuracy_vs_auto", _table)]
