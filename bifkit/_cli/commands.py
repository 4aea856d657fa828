"""One function for each command: read the flags, call the library, write and print."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import xarray as xr

import bifkit as bk
from bifkit._cli import reports, values
from bifkit._cli.outputs import Outputs
from bifkit._errors import BifkitError, Interrupted, warn_all
from bifkit._model.examples import example_names, example_summary
from bifkit._model.model import Model
from bifkit._plot.formulas import checked_quantity
from bifkit._results.metadata import MEASURES, record, unannounced

_MOST_WORKERS = 1024
_CONNECTION_SECONDS = 10
# Without a dashboard the scheduler still serves health pages, by default on a fixed port.
_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def _axes(arguments: Namespace) -> list[str | None]:
    return [arguments.x, arguments.y, arguments.z, arguments.color]


class _Run:
    """What the analyses share. Making one finds the mistakes that it can before any work."""

    def __init__(self, arguments: Namespace, extra_axes: Sequence[str] = ()) -> None:
        self.model: Model = values.model(arguments)
        self.options = values.options(arguments.option)
        known = (*self.model.states, *self.model.parameters, *self.model.outputs, *extra_axes)
        known += tuple(f"{name}_frequency" for name in self.model.angles)
        self.axes = [
            text and (self.model._match(text, known) or checked_quantity(text, known)) or None
            for text in _axes(arguments)
        ]
        if arguments.command in ("sweep", "basins") and any(self.axes[2:]):
            raise BifkitError("a grid is drawn in a plane in its own colours: no z and no color")
        self.outputs = Outputs(arguments)

    def finish(self, result: xr.Dataset, report: str, **figure: Any) -> None:
        self.outputs.write(result, self.axes, **figure)
        with _if_interrupted(f"stopped after writing {', '.join(self.outputs.paths)}"):
            print(report, "", *reports.notes(result), sep="\n")
            print("wrote", ", ".join(self.outputs.paths))


@contextmanager
def _if_interrupted(message: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(message) from None


@contextmanager
def _batch(arguments: Namespace, run: _Run) -> Iterator[dict[str, Any]]:
    """The keywords that `sweep` and `basins` share."""
    folder = arguments.checkpoint
    kept = f"; any finished tiles are in {folder}, and the same command resumes" * bool(folder)
    with _if_interrupted(f"stopped before a result was written{kept}"), _executor(arguments) as on:
        yield {"executor": on, "checkpoint": folder, "options": run.options}


@contextmanager
def _executor(arguments: Namespace) -> Iterator[Any]:
    address, workers = arguments.scheduler, arguments.workers
    if address is None and workers is None:
        yield None
        return
    if address is not None and workers is not None:
        raise BifkitError("give either --scheduler or --workers, not both")
    if address == "" or workers is not None and not 1 <= workers <= _MOST_WORKERS:
        raise BifkitError(f"--workers takes 1 to {_MOST_WORKERS}, and --scheduler an address")
    try:
        from distributed import Client
    except ImportError:
        raise BifkitError("clusters need Dask: pip install 'bifkit[cluster]'") from None
    local = {"n_workers": workers, "threads_per_worker": 1, **_LOOPBACK}
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS) if address else Client(**local)
    except (OSError, ValueError, RuntimeError) as error:
        what = f"reach the scheduler at {address}" if address else "start the workers"
        raise BifkitError(f"cannot {what}: {error}") from None
    with client:
        yield client


def _over(arguments: Namespace, model: Model) -> dict[str, tuple[float, float]]:
    over = values.ranges("--over", arguments.over, model._parameter_name)
    if not over:
        names = ", ".join(list(model.parameters)[:12]) or "none"
        raise BifkitError(f"give a range with --over NAME=LOW:HIGH; the parameters are: {names}")
    return over


def _start_of(model: Model) -> Any:
    if model.start is None:
        flags = ",".join(f"{name}=VALUE" for name in model.states[:4])
        raise BifkitError(f"this model has no start; give one with --start {flags}")
    return model.start


def _point(result: xr.Dataset, which: str) -> xr.Dataset:
    return bk.point(result, int(which) if which.removeprefix("-").isdecimal() else which)


def diagram(arguments: Namespace) -> None:
    run = _Run(arguments, MEASURES)
    _follow(run, arguments, partial(bk.diagram, cycles=not arguments.no_cycles))


def continuation(arguments: Namespace) -> None:
    run = _Run(arguments, MEASURES)
    if arguments.point is None:
        start = _start_of(run.model)
    elif not arguments.source.lower().endswith(".nc"):
        raise BifkitError(
            "--from takes a label of a saved result, so give its .nc file as the model"
        )
    elif arguments.set or arguments.start or arguments.freeze:
        raise BifkitError(
            "--from takes the parameters and the state from its point; "
            "leave out --set, --start and --freeze"
        )
    else:
        start = _point(bk.load(arguments.source), arguments.point)
    _follow(run, arguments, partial(bk.continuation, start=start, follow=arguments.follow))


def _follow(run: _Run, arguments: Namespace, analysis: Callable[..., xr.Dataset]) -> None:
    over, marks = _over(arguments, run.model), values.marks(arguments.mark, run.model) or None
    try:
        # Whether there is a result to warn about is known only afterwards.
        with unannounced():
            result = analysis(run.model, over, marks=marks, options=run.options)
    except Interrupted as stop:
        if not isinstance(stop.result, xr.Dataset) or not stop.result.sizes.get("point"):
            raise KeyboardInterrupt("no branch was finished, so nothing was written") from None
        warn_all(record(stop.result, "warnings", []))
        run.finish(stop.result, reports.diagram(stop.result))
        raise KeyboardInterrupt(
            "the diagram is incomplete; its finished branches are kept"
        ) from None
    warn_all(record(result, "warnings", []))
    run.finish(result, reports.diagram(result))


def equilibria(arguments: Namespace) -> None:
    run = _Run(arguments)
    result = bk.equilibria(run.model, options=run.options)
    run.finish(result, reports.equilibria(result), spectrum=arguments.spectrum)


def sweep(arguments: Namespace) -> None:
    run = _Run(arguments)
    grid = values.grid(arguments.grid, run.model, run.model._parameter_name)
    with _batch(arguments, run) as batch:
        result = bk.sweep(run.model, grid, cycles=arguments.cycles, **batch)
    run.finish(result, reports.sweep(result))


def basins(arguments: Namespace) -> None:
    run = _Run(arguments)
    grid = values.grid(arguments.grid, run.model, run.model._state_name)
    with _batch(arguments, run) as batch:
        result = bk.basins(run.model, grid, **batch)
    run.finish(result, reports.basins(result))


def simulate(arguments: Namespace) -> None:
    run = _Run(arguments, ("time", "t"))
    start, times = _start_of(run.model), values.times(arguments.times, run.model)
    result = bk.simulate(run.model, start, times, options=run.options)
    report, overlays = reports.trajectory(result), []
    if arguments.transients:
        overlays = [bk.transients(run.model, result)]
        report += "\n\n" + reports.transients(overlays[0])
    run.finish(result, report, overlays=overlays)


def attractor(arguments: Namespace) -> None:
    run = _Run(arguments, ("time", "t"))
    result = bk.attractor(run.model, _start_of(run.model), options=run.options)
    run.finish(result, reports.attractor(result))


def dulac(arguments: Namespace) -> None:
    print(bk.dulac(values.model(arguments), arguments.h))


def plot(arguments: Namespace) -> None:
    result = bk.load(arguments.source)
    overlays = [bk.load(path) for path in arguments.overlay]
    if arguments.point is not None:
        result = _point(result, arguments.point)
    outputs = Outputs(arguments)
    outputs.write(result, _axes(arguments), arguments.spectrum, overlays)
    print("wrote", ", ".join(outputs.paths))


def explore(arguments: Namespace) -> None:
    from bifkit._explore.explore import write_page

    usual = os.path.splitext(arguments.source)[0]
    path = arguments.output or usual
    if path.endswith(("/", os.sep)) or os.path.isdir(path) and arguments.output:
        path = os.path.join(path, os.path.basename(usual))
    if not path.lower().endswith((".html", ".htm")):
        path += ".html"
    write_page(bk.load(arguments.source), path, arguments.source)
    print("wrote", path)


def examples(arguments: Namespace) -> None:
    if arguments.source:
        print(bk.example(arguments.source))
    else:
        names = example_names()
        print(reports.table({"name": names, "model": map(example_summary, names)}))
