"""Running AUTO-07p (Debian's `auto-07p` and `gfortran`, or the one at `AUTO_DIR`).

AUTO gets its best conditions: analytic Jacobians, one thread, no diagnostics, and files in memory
where there is a /dev/shm. Its times leave out compilation and the start of its process.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Disagreement, Skipped, rounds

PERIOD = 11
_TYPES = {1: "BP", 2: "LP", 3: "HB", 4: "UZ", 5: "LPC", 6: "BPC", 7: "PD", 8: "NS", 9: "EP"}
_CONSTANTS = {
    "IPS": 1, "IRS": 0, "ILP": 1, "ISP": 2, "ISW": 1, "IAD": 3, "IPLT": 0, "NTST": 20, "NCOL": 4,
    "NMX": 100_000, "NPR": 100_000, "MXBF": 0, "IID": 0, "ITMX": 12, "ITNW": 7, "NWTN": 3, "JAC": 1,
    "EPSL": 1e-7, "EPSU": 1e-7, "EPSS": 1e-5, "DSMIN": 1e-9, "IADS": 1,
}  # fmt: skip
_SOURCE = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
implicit double precision (a-h, o-z)
dimension u(ndim), icp(*), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
{body}
end subroutine
subroutine stpnt(ndim, u, par, t)
double precision u(ndim), par(*), t
{start}
end subroutine
subroutine bcnd
end subroutine
subroutine icnd
end subroutine
subroutine fopt
end subroutine
subroutine pvls
end subroutine
"""


def fortran_body(field: Callable[..., Any], states: int, parameters: int) -> str:
    """FUNC's statements for `field(u, p)`, with derivatives and shared terms from SymPy."""
    import sympy

    u = [sympy.Symbol(f"u({k + 1})") for k in range(states)]
    p = [sympy.Symbol(f"par({k + 1})") for k in range(parameters)]
    f = list(field(u, p))
    levels = [
        {f"f({i + 1})": row for i, row in enumerate(f)},
        *(
            {f"{name}({i + 1}, {j + 1})": f[i].diff(by[j]) for i, j in np.ndindex(states, len(by))}
            for name, by in (("dfdu", u), ("dfdp", p))
        ),
    ]
    blocks = []
    for level, wanted in enumerate(levels):
        shared, values = sympy.cse(list(wanted.values()))
        lines = [
            f"{name} = {sympy.fcode(value, source_format='free', standard=95)}"
            for name, value in [*shared, *zip(wanted, values, strict=True)]
        ]
        blocks.append("\n".join([*lines, f"if (ijac == {level}) return"]))
    return "\n".join(blocks)


@dataclass(frozen=True)
class Run:
    """The rows of AUTO's diagram. `values` has the first free parameter, the norm, up to six
    states (their maxima for cycles) and the other free parameters."""

    seconds: float
    types: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    solutions: bytes

    def of_type(self, code: str) -> np.ndarray:
        return self.values[self.types == code]

    def label(self, code: str) -> int:
        if code not in self.types:
            raise Disagreement(f"AUTO found no {code}")
        return int(self.labels[self.types == code][0])


class Program:
    """One model, compiled and linked against AUTO. `body` and `start` are Fortran."""

    def __init__(self, body: str, states: int, start: str = "") -> None:
        objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
        if not objects or shutil.which("gfortran") is None:
            raise Skipped("AUTO-07p and gfortran are not both installed")
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        self._folders = tempfile.TemporaryDirectory(), tempfile.TemporaryDirectory(dir=memory)
        build, self._files = (Path(folder.name) for folder in self._folders)
        self._executable, self._states = build / "model", states
        (build / "model.f90").write_text(_SOURCE.format(body=body, start=start))
        command = ["gfortran", "-O2", "-fopenmp", "-ffree-line-length-none", "model.f90"]
        begun = time.perf_counter()
        subprocess.run([*command, *objects, "-o", self._executable], cwd=build, check=True)
        self.compile_seconds = time.perf_counter() - begun

    def _execute(
        self, constants: Mapping[str, Any], repeats: int, limit: float, in_turns: bool
    ) -> float:
        lines = (f"{name} = {value!r}\n" for name, value in constants.items())
        (self._files / "fort.2").write_text("".join(lines))
        best = np.inf
        for _ in rounds(repeats, in_turns):
            begun = time.perf_counter()
            # With a pipe the wait ends when AUTO does; without one a timeout is polled for.
            subprocess.run(
                [self._executable], cwd=self._files, env=os.environ | {"OMP_NUM_THREADS": "1"},
                capture_output=True, timeout=limit, check=False,
            )  # fmt: skip
            best = min(best, time.perf_counter() - begun)
        return best

    def run(
        self,
        constants: Mapping[str, Any],
        restart: Run | None = None,
        repeats: int = 1,
        limit: float = 600,
    ) -> Run:
        """Follow one branch. AUTO exits with 0 when it fails: the last type is then `MX`."""
        constants = _CONSTANTS | {"NDIM": self._states, **constants}
        for file in self._files.iterdir():
            file.unlink()
        if restart is not None:
            (self._files / "fort.3").write_bytes(restart.solutions)
        # A problem type that does not exist makes AUTO stop once it has read its constants.
        starting = self._execute(constants | {"IPS": 99, "IRS": 0}, max(repeats, 3), limit, False)
        seconds = self._execute(constants, repeats, limit, True) - starting
        diagram = self._files / "fort.7"
        lines = diagram.read_text().splitlines() if diagram.exists() else []
        rows = [line.split() for line in lines]
        table = np.array([[_number(x) for x in row] for row in rows if row and row[0] != "0"])
        if len(table) < 2:
            raise Disagreement("AUTO did not start")
        codes = table[:, 2].astype(int)
        types = np.array([_TYPES.get(abs(code) % 10, "") for code in codes], object)
        types[(codes < 0) & (abs(codes) % 10 == 9)] = "MX"
        solutions = (self._files / "fort.8").read_bytes()
        return Run(seconds, types, table[:, 3].astype(int), table[:, 4:], solutions)

    def run_in_steps(
        self,
        constants: Mapping[str, Any],
        steps: int,
        restart: Run | None = None,
        repeats: int = 60,
    ) -> Run:
        """Follow a branch in about `steps` steps. The time is scaled to exactly that many."""
        step = constants["DS"]
        for _ in range(2):
            run = self.run({**constants, "DS": step, "DSMAX": abs(step)}, restart)
            step *= len(run.values) / steps
        run = self.run({**constants, "DS": step, "DSMAX": abs(step)}, restart, repeats)
        return replace(run, seconds=run.seconds * steps / len(run.values))


def _number(text: str) -> float:
    """Fortran drops the E from an exponent of three digits."""
    try:
        return float(text)
    except ValueError:
        return float(text[:-4] + "E" + text[-4:])


def numbered(values: Sequence[float] | np.ndarray) -> dict[int, float]:
    return {k + 1: float(value) for k, value in enumerate(values)}
