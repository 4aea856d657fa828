"""Compare `simulate` with the semantic cases of the SBML Test Suite.

    python -m benchmarks.sbml_suite FOLDER [CASE ...]

FOLDER is a copy of sbmlteam/sbml-test-suite. Each case is read at its highest level and version,
and judged by its own tolerances. It must agree, or be refused for a named feature.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import bifkit as bk
from benchmarks.corpus import outcome_of, report
from bifkit._model.text.expression import Lagged, walk
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import Scope


def wanted_formulas(path: Path, model: bk.Model, settings: dict[str, list[str]]) -> list[str]:
    """Each variable of a case, as an amount or a concentration, as the case asks."""
    from bifkit._model.formats.sbml.document import read_document

    document = read_document(path.read_text(encoding="utf-8"))
    known = {*model.states, *model.parameters, *model.definitions}
    formulas = []
    for name in settings["variables"]:
        formula = name if name in known else name + "_"
        if species := document.getModel().getSpecies(name):
            home = species.getCompartment()
            is_point = document.getModel().getCompartment(home).getSpatialDimensionsAsDouble() == 0
            is_amount = species.getHasOnlySubstanceUnits() or is_point
            if name in settings["amount"] and not is_amount:
                formula += f"*{home}"
            elif name in settings["concentration"] and is_amount and not is_point:
                formula += f"/{home}"
        formulas.append(formula)
    return formulas


def simulated(model: bk.Model, formulas: list[str], times: np.ndarray) -> np.ndarray:
    """The formulas along a run from t = 0. Unlike outputs, they may use delayed states."""
    scope = Scope(model.states, tuple(model.parameters), model.definitions)
    trees = [scope.resolve(formula) for formula in formulas]
    delays = list(dict.fromkeys(node.delay for node in walk(trees) if isinstance(node, Lagged)))
    lags = Program(delays, (), tuple(model.parameters)).numpy(None, None, None, model._values)
    needed = np.maximum(times[:, None] - np.append(0, lags), 0)
    grid = np.unique(np.append(0, needed))
    states = bk.simulate(model, None, grid).states.values[np.searchsorted(grid, needed)]
    program = Program(trees, model.states, tuple(model.parameters), delays)
    return program.numpy(states[:, 0], states[:, 1:], times, model._values)


def verdict(case: Path) -> tuple[str, str]:
    path = max(case.glob("*-sbml-l*.xml"))
    try:
        model = bk.load_model(path)
    except bk.BifkitError as error:
        return outcome_of(error)
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {x.partition(":")[0]: re.findall(r"[^\s,]+", x.partition(":")[2]) for x in lines}
    expected = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    first, length = float(settings["start"][0]), float(settings["duration"][0])
    times = first + length * np.arange(len(expected)) / int(settings["steps"][0])
    try:
        ours = simulated(model, wanted_formulas(path, model, settings), times)
    except bk.BifkitError as error:
        return "FAILED to run", str(error)
    relative, absolute = float(settings["relative"][0]), float(settings["absolute"][0])
    close = np.isclose(ours, expected[:, 1:], relative, absolute, equal_nan=True)
    if close.all():
        return "agrees", ""
    row, column = np.argwhere(~close)[0]
    where = f"{settings['variables'][column]} at t = {times[row]:g}"
    return "FAILED to agree", f"{where} is {ours[row, column]:g}, not {expected[row, column + 1]:g}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="numbers such as 00042; by default, all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bk.BifkitWarning)
    counts: Counter[str] = Counter()
    for case in sorted((arguments.folder / "cases" / "semantic").glob("[0-9]*")):
        if case.name in arguments.cases or not arguments.cases:
            outcome, detail = verdict(case)
            counts[outcome] += 1
            print(case.name, outcome, detail, flush=True)
    return report(counts)


if __name__ == "__main__":
    sys.exit(main())
