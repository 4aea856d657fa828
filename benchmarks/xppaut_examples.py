"""Read every example that XPPAUT installs, and compare short simulations with its binary.

    python -m benchmarks.xppaut_examples [FOLDER]

Each file must load, or be refused for a named feature. For one that loads, both programs must
read the same initial state, and must agree on a run from a state near it: many files start at
rest, where any two programs would agree.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import bifkit as bk

DEBIAN_FOLDER = Path("/usr/share/doc/xppaut")
TOLERANCE = 1e-6  # XPPAUT writes single precision
LONGEST_RUN = 5.0
SAMPLES = 20
DELAY_STEPS = 5000


def run_xppaut(path: Path, additions: list[str]) -> np.ndarray:
    """The rows (t, states, ...) that XPPAUT computes, with its options replaced by `additions`."""
    text = re.split(r"(?im)^\s*d(?:one)?\s*$", path.read_text(encoding="latin-1"))[0]
    text = re.sub(r"(?m)^\s*(@|only |set )(.*\\\n)*.*", "", text)
    # XPPAUT 6.11 stops at a last bracket that is left open, as in tstar.ode.
    text = re.sub(r"(?m)\[j$", "[j]", text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "m.ode").write_text("\n".join([text, *additions, "done\n"]), "latin-1")
        subprocess.run(
            ["xppaut", "m.ode", "-silent"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=120,
            check=True,
        )
        return np.loadtxt(Path(folder, "output.dat"), ndmin=2)


def disagreement(path: Path, model: bk.Model) -> float:
    """The largest difference between the two programs, relative to the size of each state."""
    options, columns = model.metadata["options"], slice(1, 1 + len(model.states))
    first, length = float(options.get("t0", 0)), min(float(options.get("total", 20)), LONGEST_RUN)

    start = np.array(list((model.start or {}).values()))
    read = run_xppaut(path, [f"@ t0={first},total=0,bound=1e30,delay={options.get('delay', 0)}"])
    if not np.allclose(start, read[0, columns], rtol=1e-6, atol=0):
        return np.inf

    start = start + 0.01 * np.random.default_rng(0).uniform(0.5, 1, start.size)
    # Unlike init, x(0)= also sets the history of a delay equation.
    initial = [f"{name}(0)={value}" for name, value in zip(model.states, start, strict=True)]

    def run(steps: int, settings: str) -> np.ndarray:
        span = f"t0={first},total={length},dt={length / (SAMPLES * steps)},nout={steps}"
        rows = run_xppaut(path, [*initial, f"@ {span},bound=1e30,{settings}"])
        return rows[: SAMPLES + 1, columns]

    if model._field.delay_count:
        # XPPAUT's error is of first order in the step here; Richardson extrapolation removes it.
        settings = f"meth=rungekutta,delay={options['delay']}"
        theirs = 2 * run(2 * DELAY_STEPS, settings) - run(DELAY_STEPS, settings)
    else:
        theirs = run(1, "meth=cvode,tol=1e-12,atol=1e-12")
    ours = bk.simulate(model, start, first + np.linspace(0, length, SAMPLES + 1)).states.values
    if theirs.shape != ours.shape:
        return np.inf
    return float((np.abs(ours - theirs).max(axis=0) / np.abs(ours).max(axis=0)).max())


def verdict(path: Path, compare: bool) -> tuple[str, str]:
    """The outcome for one file, and its detail."""
    try:
        model = bk.load_model(path)
    except bk.BifkitError as error:
        feature = re.search(r", line \d+: (.*?)(?: \(.*)? is not supported$", str(error))
        return (f"refused: {feature[1]}", "") if feature else ("FAILED to load", str(error))
    if not compare:
        return "loaded", ""
    try:
        difference = disagreement(path, model)
    except (bk.BifkitError, subprocess.SubprocessError, OSError) as error:
        return "FAILED to run", str(error)
    return "loaded, agrees" if difference < TOLERANCE else "FAILED to agree", f"{difference:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, default=DEBIAN_FOLDER)
    parser.add_argument("--load-only", action="store_true", help="do not simulate")
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.rglob("*.ode"))
    if not paths or not (arguments.load_only or shutil.which("xppaut")):
        print("skipped: XPPAUT or its examples are missing (on Debian: apt install xppaut)")
        return 0
    counts: Counter[str] = Counter()
    for path in paths:
        outcome, detail = verdict(path, not arguments.load_only)
        counts[outcome] += 1
        print(f"{path.relative_to(arguments.folder)!s:36} {outcome} {detail}", flush=True)
    print(f"\n{len(paths)} files")
    for outcome, count in counts.most_common():
        print(f"{count:4} {outcome}")
    return int(any(outcome.startswith("FAILED") for outcome in counts))


if __name__ == "__main__":
    sys.exit(main())
