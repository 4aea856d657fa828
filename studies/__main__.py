"""python -m studies all -o DIR"""

import argparse
import importlib
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib import rc_context

from studies import NAMES
from studies.figures import STYLE
from studies.report import Report


def run(name: str, parts: Sequence[Callable[[Report], None]], report: Report) -> list[str]:
    """Run every part, even after one has failed. Returns what went wrong."""
    faults = []
    for number, part in enumerate(parts, 1):
        print(f"{name} {number}/{len(parts)}: {part.__name__.replace('_', ' ')}", flush=True)
        began, known = time.perf_counter(), len(report.claims)
        try:
            with rc_context(STYLE):
                part(report)
        except Exception as error:
            traceback.print_exc()
            faults.append(f"{name}: {part.__name__} did not finish: {error}")
        seconds = time.perf_counter() - began
        print(f"    {len(report.claims) - known} claims, {seconds:.0f} s", flush=True)
    report.write_claims()
    for row in (claim.row() for claim in report.claims if claim.departs):
        faults.append("{}: {claim}: got {computed}, reference {reference}".format(name, **row))
    return faults


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m studies",
        description="Regenerate a paper's figures and check its claims. The exit status is 1 if "
        "a computed value departs from its independent reference.",
    )
    parser.add_argument("names", nargs="+", choices=("all", *NAMES))
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--quick", action="store_true", help="coarser grids, and none of the slowest analyses"
    )
    given = parser.parse_args(words)
    names = NAMES if "all" in given.names else dict.fromkeys(given.names)
    try:
        reports = {name: Report(given.output / name, given.quick) for name in names}
    except OSError as error:
        parser.error(f"cannot write to {given.output}: {error.strerror}")
    faults = []
    for name, report in reports.items():
        faults += run(name, importlib.import_module(f"studies.{name}").PARTS, report)
    for fault in faults:
        print(fault, file=sys.stderr)
    count = sum(len(report.claims) for report in reports.values())
    print(f"{count} claims checked, {len(faults)} faults. The results are in {given.output}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
