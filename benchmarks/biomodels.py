"""Load every SBML file in a folder, such as a copy of sys-bio/BiomodelsStore.

    python -m benchmarks.biomodels FOLDER

Each must load, or be refused for a named feature. One that loads must keep its totals constant.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import bifkit as bk
from benchmarks.corpus import outcome_of, report
from bifkit._model.totals import laws_of

ROUNDING = 1e-6  # of the rates in a total, which may themselves be small differences


def verdict(path: Path) -> tuple[str, str]:
    began = time.perf_counter()
    try:
        model = bk.load_model(path)
    except bk.BifkitError as error:
        return outcome_of(error)
    detail = f"{len(model.states)} states, {time.perf_counter() - began:.2f} s"
    start = np.array(list((model.start or {}).values()))
    past = np.tile(start, (model._field.delay_count, 1))
    rates = model._field.evaluate(start, past, 0.0, model._values)
    if not np.isfinite(rates).all():
        return "loaded, with a rate that is not finite at the start", detail
    # Away from the start, which is often at rest.
    moved = (start + np.abs(start).mean() + 1e-3) * np.random.default_rng(0).uniform(
        1, 2, start.size
    )
    rates = model._field.evaluate(moved, past, 0.0, model._values)
    laws = laws_of(model._totals, model.states)
    drifts = (np.abs(laws @ rates) > ROUNDING * np.abs(laws) @ np.abs(rates)).any()
    return "FAILED to conserve a total" if drifts else "loaded", detail


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", bk.BifkitWarning)
    counts: Counter[str] = Counter()
    for path in sorted(folder.rglob("*.xml")):
        outcome, detail = verdict(path)
        counts[outcome] += 1
        print(path.relative_to(folder), outcome, detail, flush=True)
    return report(counts)


if __name__ == "__main__":
    sys.exit(main())
