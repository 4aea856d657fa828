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
from bifkit._native.arrays import Array, Vector, empty, stored, workspace
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.lanes import LANES
from bifkit._native.scalars import WHOLE, Real, Whole, in_lane
from bifkit._parallel import on_all_cores
from bifkit._results.witnesses import Attractor

# A run need only come within a percent of its goal, and seeds nothing.
_TOLERANCE = 1e-6
# In steps: the stretch that is judged, which spans the time of a `Settling`'s first window; the
# stretch between two looks; and the most, after which a stiff method or Newton's would be quicker.
_WINDOW, _STRIDE, _MOST_STEPS = 160, 80, 1600
_AT_ONCE = 64  # runs: about all of a diagram's, and few enough to waste on a new branch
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

    def window(self, count: Whole) -> Float[Array, "point n"]:
        return self.v[xp.maximum(count - _WINDOW, 0) : count + 1]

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


class _Goals(NamedTuple):
    """Each has a span of the `lines`."""

    spans: Int[Array, "goal 2"]
    periods: Float[Array, " goal"]
    sizes: Float[Array, "goal n"]
    lines: Float[Array, "point n"]

    def reached(self, past: _Past, count: Whole, first: Whole, end: Whole) -> Whole:
        best = Variables(goal=_UNKNOWN, miss=1.0)
        for goal in loop(first, end):
            line, miss = self.lines[self.spans[goal, 0] : self.spans[goal, 1]], Variables(it=np.inf)
            period, sizes = self.periods[goal], self.sizes[goal]
            with when(period > 0):
                miss.it = past.miss_of_cycle(count, period, line, sizes)
            with when(~(period > 0)):
                miss.it = nearness.miss_of_rest(past.window(count), line[0], sizes)
            with when(miss.it < best.miss):
                best.goal, best.miss = goal, miss.it
        return best.goal


@native("n")
def _arrive(
    starts: Float[Array, "run n"],
    units: Float[Array, "run 5 n"],
    p: Float[Array, "run parameter"],
    backward: Bool[Array, " run"],
    wanted: Int[Array, "run 2"],
    found: Int[Array, "run 2"],
    addresses: Int[Array, "1"],
    states: Float[Array, "5 n"],
    spans: Int[Array, "goal 2"],
    periods: Float[Array, " goal"],
    sizes: Float[Array, "goal n"],
    lines: Float[Array, "point n"],
) -> None:
    """Each run has a range of `wanted` goals. `found` gets the number of the goal that is reached,
    and the steps. A lane takes the next run when it has finished one."""
    (total, n), goals = starts.shape, _Goals(spans, periods, sizes, lines)
    times, points = empty(LANES, _MOST_STEPS + 1), empty(LANES, _MOST_STEPS + 1, n)
    pieces, piece = empty(LANES, _MOST_STEPS, DEGREE + 1, n), empty(DEGREE + 1, n, lanes=LANES)
    # Of each lane: its run, its steps, and those at its last look.
    places, now = empty(LANES, 3, dtype=WHOLE), Variables(waiting=0, done=0, goal=0)
    with workspace(1, p.shape[1], lanes=LANES) as (own_p,):
        shapes = (5, n), (n,), (n,), (3,)
        runs = stepping.Runs(addresses, own_p, *(empty(*each, lanes=LANES) for each in shapes))
        places[:] = total

        def begin(lane: Whole) -> None:
            """A spare lane repeats the last run, unseen."""
            run = xp.minimum(now.waiting, total - 1)
            clock = [0.0, 0.0, xp.where(backward[run], -FOREVER, FOREVER)]
            for array, values in zip(
                runs[1:], (p[run], units[run], starts[run], 0.0, clock), strict=True
            ):
                array.lane(lane)[:] = values
            places[lane], times[lane, 0], now.waiting = [now.waiting, 0, 0], 0.0, now.waiting + 1

        def look(lane: Whole, status: Whole) -> None:
            (run, count, seen), own = places[lane], runs.units.lane(lane)
            coordinates, floor = stepping.coordinates_of(own), own[stepping.ABSOLUTE_BELOW]
            past = _Past(times[lane], pieces[lane], points[lane], coordinates, states[0] > 0)
            v, places[lane, 2] = stored(runs.v.lane(lane)), count
            for k in loop(seen, count + 1):
                past.convert(point := v.either(k < count, past.pieces[k, 0]), past.v[k])
                floor[:] = floor_after(floor, point, xp)
            running = status == stepping.RUNNING
            now.goal = goals.reached(past, count, wanted[run, 0], wanted[run, 1] * running)
            with when(backward[run] & (status != stepping.FAILED)):
                own_sizes = stored(Setting(states, None).sizes(past.v[count], xp))
                rests = nearness.is_still(past.window(count), own_sizes)
                now.goal = xp.where(rests | (status == stepping.ESCAPED), _NOTHING, now.goal)
            goes_on = (
                running & (abs(past.times[count]) < FOREVER) & (count + _STRIDE <= _MOST_STEPS)
            )
            with when(~goes_on | (now.goal != _UNKNOWN)):
                found[run], places[lane, 0], now.done = [now.goal, count], total, now.done + 1

        with while_(lambda: now.done < total):
            for lane in loop(LANES):
                with when((places[lane, 0] >= total) & (now.waiting < xp.maximum(total, LANES))):
                    begin(lane)
            accepted, statuses = runs.attempt(_TOLERANCE, piece)
            for lane in loop(LANES):
                with when(places[lane, 0] < total):
                    (_, count, seen), time = places[lane], runs.clock.lane(lane)[0]
                    pieces[lane, count].flat[:], times[lane, count + 1] = (
                        piece.flat.lane(lane),
                        time,
                    )
                    places[lane, 1] = count = count + in_lane(accepted, lane)
                    status = in_lane(statuses, lane)
                    due = (count >= xp.maximum(seen + _STRIDE, _WINDOW)) | ~(abs(time) < FOREVER)
                    with when(due | (status != stepping.RUNNING)):
                        look(lane, status)


def applies(space: StateSpace) -> bool:
    return not (space.field.forced or space.field.delay_count or space.periods.any())


def arrivals(space: StateSpace, runs: Sequence[tuple[Place, InitialState]]) -> list[Arrival]:
    field, ends = space.field, [Arrival(False, None, 0)] * len(runs)
    if not applies(space):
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
    centres = np.reshape([each.centre for each in goals], (-1, space.size))
    shared = (
        [stepping.rates_in_lanes(field)], space.setting.states, _spans(lines),
        [each.period for each in goals], space.sizes(centres), np.concatenate([v[:0], *lines]),
    )  # fmt: skip
    on_all_cores(lambda a, b: _arrive(*(x[a:b] for x in each_run), *shared), len(chosen), LANES)
    for k, (goal, steps) in zip(chosen, found.tolist(), strict=True):
        ends[k] = Arrival(goal != _UNKNOWN, goals[goal] if goal >= 0 else None, steps)
    return ends


class FirstLooks:
    """At runs that are wanted in about this order. Many at once keep the kernel's lanes busy."""

    def __init__(self, space: StateSpace, runs: Sequence[tuple[Place, InitialState]]) -> None:
        self._space, self._runs = space, runs
        self._numbers = {id(start): k for k, (_, start) in enumerate(runs)}
        self._found: dict[int, Arrival] = {}

    def at(self, start: InitialState) -> Arrival:
        if (k := self._numbers[id(start)]) not in self._found:
            self._found |= enumerate(arrivals(self._space, self._runs[k : k + _AT_ONCE]), k)
        return self._found[k]

    def forget(self) -> None:
        """There are new branches to come to."""
        self._found.clear()


def _spans(parts: Sequence[Sequence[object] | np.ndarray]) -> Int[np.ndarray, "part 2"]:
    ends = np.cumsum([0, *map(len, parts)])
    return np.column_stack([ends[:-1], ends[1:]])
