"""Of a batch's millions of rows, only those near an event or an end become `Rows`.

The others are plain. They stay in the trails, and are copied once, into the dataset.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.scans import MARGIN, is_steep
from bifkit._engine.trail import NO_JOB, Half, Trail
from bifkit._native import xp
from bifkit._native.arguments import data_of
from bifkit._native.arrays import Array, at_address
from bifkit._native.control import Variables, each, loop, when
from bifkit._native.kernel import native
from bifkit._native.scalars import Real, Whole

_LAST_ROWS = 3  # of each end: a wall lies between the last two, or by rounding one step sooner

# (a trail, the constants of its jobs) -> whole numbers [row, side], whose changes are events
Sides = Callable[[Trail, np.ndarray], np.ndarray]


class Runs(NamedTuple):
    """Stretches of `count` rows, which lie in a `trail` from `row` on in the direction `sign`.

    They are rows of the branch through `start`, and have the numbers from `first` on."""

    first: Any
    count: Any
    trail: Any
    row: Any
    sign: Any
    start: Any

    def within(self, firsts: np.ndarray, ends: np.ndarray) -> tuple["Runs", np.ndarray]:
        """Their parts in these stretches of numbers, and the stretch of each part."""
        low, high = (self.first.searchsorted(x, "right") - 1 for x in (firsts, ends - 1))
        stretch = np.arange(len(low)).repeat(counts := high - low + 1)
        at = np.arange(len(stretch)) + (high + 1 - counts.cumsum())[stretch]
        run = Runs(*(column[at] for column in self))
        first = np.maximum(run.first, firsts[stretch])
        count = np.minimum(run.first + run.count, ends[stretch]) - first
        row = run.row + run.sign * (first - run.first)
        return run._replace(first=first, count=count, row=row), stretch


def source(arrays: Int[Array, " trail"], run: Runs, k: Whole, *shape: Whole) -> Array:
    """In a kernel: row k of a run. `arrays` are the ids of one column of the trails."""
    whole = at_address(data_of(arrays[run.trail]), (0, *shape))
    return whole[run.row + run.sign * k]


@dataclass
class PlainRows:
    """Each stretch of them lies between two of a branch's rows, at its (piece + i·arc) `inside`."""

    x: list[np.ndarray]  # of each trail
    spectra: list[np.ndarray]
    constants: Float[np.ndarray, "start constant"]
    runs: Runs
    firsts: Int[np.ndarray, " stretch"]
    ends: Int[np.ndarray, " stretch"]
    inside: Complex[np.ndarray, " stretch"]
    windows: Int[np.ndarray, " row"]  # number the other rows, until events are found among them

    def among(self, rows: Rows) -> tuple[Int[np.ndarray, " row"], Runs]:
        """The numbers of a branch's rows and of its plain ones, when all are in order.

        What has been cut off the branch takes its plain rows with it."""
        after = (rows.piece + 1j * rows.arc).searchsorted(self.inside)
        kept = np.concatenate([[False], rows.joined, [False]])[after]
        after, firsts, ends = after[kept], self.firsts[kept], self.ends[kept]
        steps = np.ones(len(rows), np.int64)
        steps[after] += ends - firsts
        numbers = steps.cumsum() - 1
        runs, stretch = self.runs.within(firsts, ends)
        return numbers, runs._replace(first=runs.first + (numbers[after] - ends)[stretch])


@native("root", "side", "unknown", scans=True)
def _scan(
    roots: Complex[Array, "row root"],
    tangents: Float[Array, "row unknown"],
    arcs: Float[Array, " row"],
    sides: Int[Array, "row side"],
    jobs: Int[Array, " row"],
    flat: Real,
    backward: Whole,
    counts: Int[Array, " job"],
    rates: Float[Array, "job 2 root"],
    steps: Float[Array, "job 3"],
    last_sides: Int[Array, "job side"],
    runs: Int[Array, "row 4"],
    events: Int[Array, "room 2"],
    totals: Int[Array, "2"],
) -> None:
    """Lists the runs (job, step, row, end) and the events (job, step), and gives their `totals`.

    Each job carries on its last two rows' `rates`, their arcs and a slope in `steps`, and sides."""
    now = Variables(runs=0, events=0, job=NO_JOB)

    def event(job: Whole, step: Whole) -> None:
        events[now.events], now.events = [job, step], now.events + 1

    for row in loop(jobs.size):
        job = jobs[row]
        with when(job != NO_JOB):
            step, slope, after = counts[job], tangents[row, 0], roots[row].real
            with when(job != now.job):
                runs[now.runs, :3], now.runs = [job, step, row], now.runs + 1
            (before, here), (first, second, last_slope) = rates[job], steps[job]
            steady = (after * here > 0).all() & (sides[row] == last_sides[job]).all()
            with when(~(steady & (slope * last_slope > 0) & (abs(slope) > flat))):
                event(job, step - backward * (step > 0))
            dip = Variables(found=False)
            for k in each(after.size):
                with when((abs(here[k]) <= abs(before[k])) & (abs(here[k]) <= abs(after[k]))):
                    ratio = (arcs[row] - second) / (second - first)
                    dip.found |= is_steep(before, here, after, k, ratio)
            with when(dip.found & (step > 1)):
                event(job, step - 1)
            before[:], here[:], last_sides[job] = here, after, sides[row]
            steps[job], counts[job] = [second, arcs[row], slope], step + 1
            runs[now.runs - 1, 3] = step + 1
        now.job = job
    totals[:] = [now.runs, now.events]


def _scanned(
    half: Half, sign: int, constants: np.ndarray, flat: float, sides: Sides
) -> tuple[np.ndarray, ...]:
    """Each job's number of rows; the runs, each with its trail; and the events."""
    count, runs, events = len(half.starts), [np.zeros((0, 5), int)], [np.zeros((0, 2), int)]
    counts, totals, memory = np.zeros(count, np.int64), np.zeros(2, np.int64), None
    most = max((len(trail.job) for trail in half.trails), default=0)
    run_room, event_room = np.empty((most, 4), np.int64), np.empty((2 * most, 2), np.int64)
    for number, trail in enumerate(half.trails):
        own = sides(trail, constants)
        roots = trail.payload.view(complex)
        memory = memory or (
            np.zeros((count, 2, roots.shape[1])),
            np.zeros((count, 3)),
            np.zeros((count, own.shape[1]), np.int64),
        )
        given = roots, trail.tangent, trail.arc, own, trail.job, flat, int(sign < 0)
        _scan(*given, counts, *memory, run_room[: len(roots)], event_room, totals)
        runs.append(np.insert(run_room[: totals[0]], 4, number, axis=1))
        events.append(event_room[: totals[1]].copy())
    return counts, np.concatenate(runs), np.concatenate(events)


@native("width", scans=True)
def _gather(
    runs: Int[Array, "6 run"],
    arrays: Int[Array, " trail"],
    signed: Whole,
    out: Float[Array, "row width"],
) -> None:
    now = Variables(place=0)
    for number in loop(runs.shape[1]):
        run = Runs(*runs[:, number])
        for k in loop(run.count):
            values = source(arrays, run, k, out.shape[1])
            out[now.place + k] = values * xp.where(signed > 0, run.sign, 1)
        now.place += run.count


def _gathered(trails: Sequence[Trail], runs: Runs, constants: np.ndarray) -> Rows:
    piece, table, columns = runs.start.repeat(runs.count), np.array(runs), []
    for name in Trail._fields[:5]:
        arrays = [np.ascontiguousarray(getattr(trail, name)) for trail in trails]
        columns.append(out := np.empty((len(piece), *arrays[0].shape[1:])))
        signed = int(name in ("tangent", "arc"))
        _gather(table, [*map(id, arrays)], signed, out.reshape(len(out), -1))
    (x, tangent, payload, residual, arc), tags = columns, np.full(len(piece), UNTAGGED)
    return Rows(x, tangent, payload, constants.take(piece, 0), residual, arc, piece, tags)


def _merged(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stretches [low, high) in order, with those joined that overlap."""
    lows, highs = (np.sort(each, kind="stable") for each in (lows, highs))  # they are sorted runs
    apart = lows[1:] >= highs[:-1]
    return lows[np.append(True, apart)], highs[np.append(apart, True)]


def sifted(
    starts: Rows, halves: Sequence[Half], flat: float, sides: Sides
) -> tuple[Rows, PlainRows]:
    """Of the rows that `joined` would give, those in windows round the starts, ends and events; and
    the others. The payloads are roots, which are NaN if in doubt."""
    size, signs = len(starts), (1, -1)
    scans = [
        _scanned(half, sign, starts.constants[half.starts], flat, sides)
        for half, sign in zip(halves, signs, strict=True)
    ]
    ahead, behind = beyond = np.zeros((2, size), np.int64)
    for half, scan, own in zip(halves, scans, beyond, strict=True):
        own[half.starts] = np.maximum(scan[0] - 1, 0)
    ends = (behind + 1 + ahead).cumsum()
    middles, every, ones = ends - ahead - 1, np.arange(size), np.ones(size, np.int64)
    firsts = middles - behind

    trails = [
        Trail(starts.x, starts.tangent, starts.payload, starts.residual, np.zeros(size), every)
    ]
    tables, events, owners = [[middles, ones, 0 * ones, every, ones, every]], [middles], [every]
    for half, sign, (_, runs, found) in zip(halves, signs, scans, strict=True):
        job, step, row, end, trail = runs[runs[:, 3] > 1].T
        row, step = row + (step == 0), np.maximum(step, 1)  # the start takes the first row's place
        start, lowest = half.starts[job], step if sign > 0 else end - 1
        first, row = middles[start] + sign * lowest, row + lowest - step
        tables.append([first, end - step, len(trails) + trail, row, sign + 0 * job, start])
        trails += half.trails
        owners.append(half.starts[found[:, 0]])
        events.append(middles[owners[-1]] + sign * found[:, 1])
    table, at, owner = np.hstack(tables), np.concatenate(events), np.concatenate(owners)
    all_runs = Runs(*table.take(table[0].argsort(), 1))

    lows = np.maximum(at - MARGIN, firsts[owner]), firsts, np.maximum(ends - _LAST_ROWS, firsts)
    highs = np.minimum(at + MARGIN + 1, ends[owner]), np.minimum(firsts + _LAST_ROWS, ends), ends
    low, high = _merged(np.concatenate(lows), np.concatenate(highs))
    rows = _gathered(trails, all_runs.within(low, high)[0], starts.constants)
    gaps = np.flatnonzero(low[1:] > high[:-1])
    after = (high - low).cumsum()[gaps]
    inside = rows.piece[after] + 0.5j * (rows.arc[after - 1] + rows.arc[after])
    x, spectra = ([np.ascontiguousarray(trail[k]) for trail in trails] for k in (0, 2))
    begins = np.append(True, ~rows.joined)
    begins[after] = True
    stretches = high[gaps], low[gaps + 1], inside
    return rows, PlainRows(x, spectra, starts.constants, all_runs, *stretches, begins.cumsum() - 1)
