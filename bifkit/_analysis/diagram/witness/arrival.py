"""A first look at many runs in one kernel. Most soon come to something known, and end there.

It sees only followed branches. Every other run is begun again as a `Run`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._analysis.diagram.runs import sizes_of_runs
from bifkit._analysis.diagram.witness import nearness
from bifkit._analysis.diagram.witness.places import Place
from bifkit._analysis.diagram.witness.starts import InitialState
from bifkit._budget import check_budget
from bifkit._dynamics.limits.settling import FOREVER
from bifkit._dynamics.state_space import Setting, StateSpace
from bifkit._integrate import loop as stepping
from bifkit._integrate.coordinates import LOWEST_LOG, Coordinates
from bifkit._integrate.flow import floor_after
from bifkit._integrate.path import points_at
from bifkit._integrate.steppers import DEGREE
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, empty, stored
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.scalars import Real, Whole
from bifkit._parallel import on_all_cores
from bifkit._results.witnesses import Attractor

# A run need only come within a percent of its goal, and seeds nothing.
_TOLERANCE = 1e-6
# In steps: the stretch that is judged, which spans the time of a `Settling`'s first window; the
# stretch between two looks; and the most, after which a stiff method or Newton's would be quicker.
_WINDOW, _STRIDE, _MOST_STEPS = 160, 80, 1600
_UNKNOWN, _NOTHING = -1, -2
_RETURNS = 9  # points of the lap before, within the allowed error of the period


class Arrival(NamedTuple):
    """A run backward in time `is_over` without a goal if it escapes, or comes to rest."""

    is_over: bool
    goal: Attractor | None
    steps: int


class _Past(NamedTuple):
    """The steps of one run. `v` are its points in the space's coordinates."""

    times: Array
    pieces: Array
    v: Array
    coordinates: Coordinates
    log: Vector

    def convert(self, point: Vector, v: Array) -> None:
        own, scale = self.coordinates
        for k in loop(v.size):
            v[k] = point[k] * scale[k]
            with when(own[k] & self.log[k]):
                v[k] = xp.maximum(point[k] + xp.log(scale[k]), LOWEST_LOG)
            with when(own[k] & ~self.log[k]):
                v[k] = xp.exp(point[k]) * scale[k]

    def miss_of_cycle(self, count: Whole, period: Real, line: Array, sizes: Array) -> Real:
        """The last period must go round the line, and end where it began."""
        times, n, miss = self.times[: count + 1], sizes.size, Variables(it=np.inf)
        sign, slack = xp.sign(times[count]), nearness.ON_CYCLE
        with when((begin := abs(times[count]) - (1 + slack) * period) > 0):
            lap = self.v[xp.searchsorted(abs(times), begin) - 1 : count + 1]
            miss.it = nearness.miss_of_loop(lap, line, sizes)
        with when(miss.it < 1):
            before = empty(_RETURNS, n)
            for k in loop(_RETURNS):
                time = sign * (begin + 2 * slack * period * k / (_RETURNS - 1))
                self.convert(stored(points_at(time, times, self.pieces[:count])), before[k])
            gap = nearness.from_line(self.v[count], before, nearness.unit_of(line, sizes)[0])
            miss.it = xp.maximum(miss.it, gap / nearness.ON_CYCLE)
        return miss.it


@native("n", "routine")
def _arrive(
    starts: Float[Array, "run n"],
    units: Float[Array, "run property n"],
    p: Float[Array, "run parameter"],
    backward: Bool[Array, " run"],
    goals: Int[Array, "run 2"],
    found: Int[Array, "run 2"],
    addresses: Int[Array, " routine"],
    states: Float[Array, "5 n"],
    spans: Int[Array, "goal 2"],
    periods: Float[Array, " goal"],
    sizes: Float[Array, "goal n"],
    lines: Float[Array, "point n"],
) -> None:
    """Each run has a range of `goals`, and each goal a span of `lines`. `found` gets the number of
    the goal that is reached, and the steps."""
    n, report, now = starts.shape[1], empty(3), Variables(count=0, goal=0, going=True)
    buffers = empty(_MOST_STEPS + 1), empty(_MOST_STEPS, DEGREE + 1, n), empty(_MOST_STEPS + 1, n)
    for run in loop(starts.shape[0]):
        own, v = units[run], starts[run]
        coordinates = Coordinates(own[stepping.LOG] > 0, own[stepping.SCALE])
        past, end = _Past(*buffers, coordinates, states[0] > 0), xp.where(backward[run], -1, 1)
        now.count, now.goal, now.going, report[:], past.times[0] = 0, _UNKNOWN, True, 0.0, 0.0
        with while_(lambda: now.going):
            first = now.count
            now.count = count = stepping.take_steps.inline(
                addresses, p[run], empty(0), own, _TOLERANCE, 0.0, stored(end * FOREVER),
                past.times, past.pieces, first, xp.maximum(first + _STRIDE, _WINDOW), v, report,
                forced=False,
            )  # fmt: skip
            floor, status = own[stepping.ABSOLUTE_BELOW], report[stepping.STATUS]
            for k in loop(first, count + 1):
                point = v.either(k < count, past.pieces[k, 0])
                past.convert(point, past.v[k])
                floor[:] = floor_after(floor, point, xp)
            running = (status == stepping.RUNNING) & (abs(past.times[count]) < FOREVER)
            window, best = past.v[xp.maximum(count - _WINDOW, 0) : count + 1], Variables(miss=1.0)
            for goal in loop(goals[run, 0], goals[run, 1] * (status == stepping.RUNNING)):
                line, miss = lines[spans[goal, 0] : spans[goal, 1]], Variables(it=np.inf)
                with when(periods[goal] > 0):
                    miss.it = past.miss_of_cycle(count, periods[goal], line, sizes[goal])
                with when(~(periods[goal] > 0)):
                    miss.it = nearness.miss_of_rest(window, line[0], sizes[goal])
                with when(miss.it < best.miss):
                    now.goal, best.miss = goal, miss.it
            with when(backward[run] & (status != stepping.FAILED)):
                rests = nearness.is_still(
                    window, stored(Setting(states, None).sizes(past.v[count], xp))
                )
                now.goal = xp.where(rests | (status == stepping.ESCAPED), _NOTHING, now.goal)
            now.going = running & (now.goal == _UNKNOWN) & (count + _STRIDE <= _MOST_STEPS)
        found[run] = [now.goal, now.count]


def _applies(space: StateSpace) -> bool:
    return not (space.field.forced or space.field.delay_count or space.periods.any())


def compile_ahead(space: StateSpace) -> None:
    if _applies(space):
        _arrive.expect({"n": space.size, "routine": 1})


def arrivals(space: StateSpace, runs: Sequence[tuple[Place, InitialState]]) -> list[Arrival]:
    field, ends = space.field, [Arrival(False, None, 0)] * len(runs)
    if not _applies(space):
        return ends
    wanted = [place.repellers if start.backward else place.followed for place, start in runs]
    chosen = [k for k, (_, start) in enumerate(runs) if wanted[k] or start.backward]
    if not chosen:
        return ends
    check_budget()
    goals = [goal for each in wanted for goal in each]
    places, starts = zip(*(runs[k] for k in chosen), strict=True)
    u, scale, escape = sizes_of_runs(space, np.array([start.v for start in starts]))
    units, v = stepping.prepared(u, space.invariant | space.log, scale, escape, 0.0)
    found, lines = np.empty((len(chosen), 2), np.int64), [each.v for each in goals]
    each_run = (
        v, units, np.array([place.p for place in places]),
        np.array([start.backward for start in starts]), _spans(wanted)[chosen], found,
    )  # fmt: skip
    centres = np.reshape([line.sum(axis=0) / len(line) for line in lines], (-1, space.size))
    shared = (
        stepping.routines(field, False), space.setting.states, _spans(lines),
        [each.period for each in goals], space.sizes(centres), np.concatenate([v[:0], *lines]),
    )  # fmt: skip
    on_all_cores(lambda a, b: _arrive(*(x[a:b] for x in each_run), *shared), len(chosen), 4)
    for k, (goal, steps) in zip(chosen, found.tolist(), strict=True):
        ends[k] = Arrival(goal != _UNKNOWN, goals[goal] if goal >= 0 else None, steps)
    return ends


def _spans(parts: Sequence[Sequence[object] | np.ndarray]) -> Int[np.ndarray, "part 2"]:
    ends = np.cumsum([0, *map(len, parts)])
    return np.column_stack([ends[:-1], ends[1:]])
