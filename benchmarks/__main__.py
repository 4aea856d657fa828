"""Run the benchmarks, each in a process of its own, and report them."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.harness import Job, all_jobs, measure, misses

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SHARES = ("useful_lanes", "host_share", "cpu_build_host_share")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time bifkit beside its peers. Fails if a job does, or if the answers differ.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="jobs to run (default: all)")
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the report here")
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--list", action="store_true", help="name the jobs and stop")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args()


def _run_here(name: str, device: str) -> dict[str, Any]:
    import jax

    if jax.default_backend() != device:
        return {"ours": None, "peer": None, "ratio": None, "error": f"JAX sees no {device}"}
    return measure(all_jobs(device)[name])


def _run_apart(job: Job, device: str) -> dict[str, Any]:
    environment = dict(os.environ)
    if device == "cpu":
        environment["JAX_PLATFORMS"] = "cpu"
    if job.one_core:
        environment |= dict.fromkeys(_THREAD_COUNTS, "1")
    # A child inherits the affinity, and sizes its thread pools by it.
    cores = os.sched_getaffinity(0) if job.one_core and sys.platform == "linux" else None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "report.json")
        command = ["-m", "benchmarks", job.name, "--here", "--device", device, "--json", str(file)]
        if cores:
            os.sched_setaffinity(0, {max(cores)})
        try:
            root = Path(__file__).parents[1]
            code = subprocess.call([sys.executable, *command], env=environment, cwd=root)
        finally:
            if cores:
                os.sched_setaffinity(0, cores)
        if not file.exists():
            return {"ours": None, "peer": None, "ratio": None, "error": f"exit status {code}"}
        return json.loads(file.read_text()) | {"one_core": bool(cores), "device": device}


def _line(name: str, report: dict[str, Any]) -> str:
    values = [report.get(key) for key in ("ours", "peer", "ratio", "target")]
    figures = "".join(f"{'-' if value is None else format(value, '.4g'):>11}" for value in values)
    remarks = [f"{key}: {report[key]}" for key in ("skipped", "error") if key in report]
    remarks += [f"{key} {report[key]:.1%}" for key in _SHARES if key in report]
    return f"{name:<32}{figures}  {'; '.join(remarks + misses(report))}".rstrip()


def main() -> int:
    arguments = _arguments()
    if arguments.here:
        report = _run_here(arguments.names[0], arguments.device)
        arguments.json.write_text(json.dumps(report, default=lambda value: value.tolist()))
        return 0
    jobs = all_jobs(arguments.device)
    if unknown := [name for name in arguments.names if name not in jobs]:
        sys.exit(f"unknown benchmark {unknown[0]!r}; the choices are: {', '.join(jobs)}")
    if arguments.list:
        print("\n".join(jobs))
        return 0
    reports: dict[str, dict[str, Any]] = {}

    def write() -> None:
        try:
            if arguments.json:
                arguments.json.write_text(json.dumps(reports, indent=2) + "\n")
        except OSError as error:
            sys.exit(f"cannot write {arguments.json}: {error.strerror}")

    write()
    print(f"{'':<32}{'ours (s)':>11}{'peer (s)':>11}{'ratio':>11}{'target':>11}", flush=True)
    for name in arguments.names or jobs:
        reports[name] = _run_apart(jobs[name], arguments.device)
        print(_line(name, reports[name]), flush=True)
        write()
    return int(any("error" in report for report in reports.values()))


if __name__ == "__main__":
    sys.exit(main())
