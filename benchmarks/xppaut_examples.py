"""Read every `.ode` file in a folder, and compare short simulations with the XPPAUT program.

    python -m benchmarks.xppaut_examples [FOLDER]

The default folder has the examples that Debian installs. Each file must load, or be refused for a
named feature. For one that loads, both programs must read the same initial state, and must agree
on a run from a state near it: many files start at rest, where any two programs would agree.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import bifkit as bk
from benchmarks.corpus import outcome_of, report
from bifkit._model.formats.xppaut.values import leading_number

DEBIAN_FOLDER = Path("/usr/share/doc/xppaut")
TOLERANCE = 1e-6  # XPPAUT writes single precision
LONGEST_RUN = 5.0
SAMPLES = 20
FIXED_STEPS = 5000
NUDGE = 0.01
SMALLEST = 1e-30  # near the end of single precision


def tidied(line: re.Match[str]) -> str:
    word, rest = line[0].split(None, 1)
    items = re.sub(r"\s*=\s*", "=", rest.partition("#")[0]).replace(",", " ").split()
    return f"{word} {','.join(items)}"


def shortened(text: str) -> str:
    """XPPAUT 6.11 cannot use a name of more than nine characters, so each gets a short one."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match["name"]:
            return match[0]
        return aliases.setdefault(match["name"].lower(), f"zq{len(aliases)}_")

    kept = r"^\s*(@|tab).*|^\s*[a-z]+ +(?=\w)|^\s*d(?=\w+/dt)"
    name = r"(?:(?<=^d)(?=\w+/dt)|(?<![\w.]))(?P<name>[a-z]\w{9,})"
    return re.sub(f"(?im){kept}|{name}", alias, text)


def run_xppaut(path: Path, additions: list[str]) -> np.ndarray:
    """The rows (t, states, aux) that XPPAUT computes, with its options replaced by `additions`."""
    text = re.split(r"(?im)^\s*d(?:one)?\s*$", path.read_text(encoding="latin-1"))[0]
    text = re.sub(r"(?im)^\s*(@|only |set |opt\w* )(.*\\\n)*.*", "", text)
    text = re.sub(r"(?im)^\s*w([ie]+ner)? +(?![ =])", "number ", text)  # no noise
    # XPPAUT 6.11 stops at a last bracket that is left open, as in tstar.ode.
    text = re.sub(r"(?m)\[j$", "[j]", text)
    # It also stops at spare spaces and commas in a list of values, which later versions allow.
    text = re.sub(r"(?im)^[ \t]*[pin][a-z]*[ \t]+(?![ \t=(']).*", tidied, text)
    text = re.sub(r"\(0\)\s*=\s*", "(0)=", text)  # or a minus sign loses the value
    if not any("delay=" in line for line in additions):
        # Only aux quantities are delayed, and a long history would fill XPPAUT's memory.
        text, count = re.subn(r"(?i)\bdelay\(", "undelayed(", text)
        text += "\nundelayed(a,b)=a" * bool(count)
    if any("(0)=" in line for line in additions):
        text = re.sub(r"(?m)^\w+\[.*\]\(0\)=.*", "", text)  # these would win, wherever they stand
    with tempfile.TemporaryDirectory() as folder:
        for name in re.findall(r"(?im)^\s*tab\w*\s+\S+\s+(\w[\w.]*)", text):
            shutil.copy(path.parent / name, folder)
        text = shortened("\n".join([text, *additions, "done\n"]))
        Path(folder, "m.ode").write_text(text, "latin-1")
        subprocess.run(
            ["xppaut", "m.ode", "-silent"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=30,
            check=True,
        )
        return np.loadtxt(Path(folder, "output.dat"), ndmin=2)


def relative(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference, relative to the size of each column."""
    if theirs.shape != ours.shape:
        return np.inf
    sizes = np.maximum(np.abs(ours).max(axis=0), SMALLEST)
    return float((np.abs(ours - theirs).max(axis=0) / sizes).max(initial=0))


def disagreement(path: Path, model: bk.Model, nudge: float) -> float:
    """The largest difference between the two programs, in the states and in the outputs."""
    options, size = model.metadata["options"], len(model.states)
    first = leading_number(options.get("t0", "0"), "t0")
    length = min(leading_number(options.get("total", "20"), "total"), LONGEST_RUN)

    start = np.array(list((model.start or {}).values()))
    delay = f",delay={options.get('delay', 0)}" * bool(model._field.delay_count)
    read = run_xppaut(path, [f"@ t0={first},total=0,bound=1e30{delay}"])
    if not np.allclose(start, read[0, 1 : 1 + size], rtol=1e-6, atol=SMALLEST):
        return np.inf

    initial = []
    # A file of the old layout, which starts with a number, has no way to set the state again.
    if not re.match(r"\s*\d+\s", path.read_text(encoding="latin-1")):
        nudges = nudge * np.random.default_rng(0).uniform(0.5, 1, size)
        start = start + nudges * np.where(start == 0, 1, np.minimum(np.abs(start), 1))
        # Unlike init, x(0)= also sets the history of a delay equation.
        names = [re.sub(r"^_(?=\d)", "", name) for name in model.states]
        initial = [f"{name}(0)={value}" for name, value in zip(names, start, strict=True)]

    def run(steps: int, settings: str) -> np.ndarray:
        span = f"t0={first},total={length},dt={length / (SAMPLES * steps)},nout={steps}"
        return run_xppaut(path, [*initial, f"@ {span},bound=1e30,{settings}"])[: SAMPLES + 1, 1:]

    times = first + np.linspace(0, length, SAMPLES + 1)
    if model.discrete:
        theirs = run_xppaut(path, [*initial, f"@ total={SAMPLES},meth=discrete,bound=1e30"])[:, 1:]
        rows = [start]
        for _ in range(SAMPLES):
            rows.append(model._written.evaluate(rows[-1], None, 0.0, model._values))
        ours = np.array(rows)
    else:
        ours = bk.simulate(model.replace(angles=None), start, times).states.values
        if model._field.delay_count:
            # XPPAUT's error is of first order in the step here; extrapolation removes it.
            settings = f"meth=rungekutta{delay}"
            theirs = 2 * run(2 * FIXED_STEPS, settings) - run(FIXED_STEPS, settings)
        else:
            theirs = run(1, "meth=cvode,tol=1e-12,atol=1e-14")
            if not relative(ours, theirs[:, :size]) < TOLERANCE:
                # XPPAUT's CVODE gives up at some jumps, and steps over short pulses.
                theirs = run(FIXED_STEPS, "meth=rungekutta")
            if theirs.shape[0] <= SAMPLES:  # too stiff for those steps
                theirs = run(10 * FIXED_STEPS, "meth=rungekutta")
    difference = relative(ours, theirs[:, :size])
    if difference < TOLERANCE and len(model.outputs) == theirs.shape[1] - size:
        # In its first row, XPPAUT has not yet worked out the network sums.
        outputs = model._outputs.numpy(ours, None, times, model._values)[1:]
        finite = np.isfinite(outputs).all(axis=0)  # XPPAUT has its own results for x/0
        return max(difference, relative(outputs[:, finite], theirs[1:, size:][:, finite]))
    return difference


def verdict(path: Path, compare: bool) -> tuple[str, str]:
    """The outcome for one file, and its detail."""
    try:
        model = bk.load_model(path)
    except bk.BifkitError as error:
        return outcome_of(error)
    if not compare:
        return "loaded", ""
    try:
        difference = disagreement(path, model, NUDGE)
        if difference == np.inf:  # XPPAUT's run broke off: the nudge can make a model too stiff
            difference = disagreement(path, model, 0.0)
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
    warnings.simplefilter("ignore", bk.BifkitWarning)
    counts: Counter[str] = Counter()
    for path in paths:
        outcome, detail = verdict(path, not arguments.load_only)
        counts[outcome] += 1
        print(f"{path.relative_to(arguments.folder)!s:36} {outcome} {detail}", flush=True)
    return report(counts)


if __name__ == "__main__":
    sys.exit(main())
