"""The loop that follows curves on a CPU. It takes a queue of jobs, and fills a buffer with rows."""

from jaxtyping import Float, Int

from bifkit._engine import stepping
from bifkit._engine.method import Links, Method
from bifkit._engine.stepping import UNTRIED, Base, Control, Stop, Trial, norm
from bifkit._native import xp
from bifkit._native.arrays import Array, workspace
from bifkit._native.control import Variables, when, while_
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import WHOLE, Real, Truth, Whole, converted


def _correct(
    method: Method,
    links: Links,
    constants: Array,
    vectors: tuple[Array, ...],
    payload: Array,
    limits: Array,
    marching: Truth,
    control: Control,
) -> Trial:
    origin, weights, linear, border, x, step, tangent = vectors
    now = Variables(**UNTRIED._asdict())

    def trial() -> Trial:
        return Trial(now.change, now.before, now.iteration, now.landed)

    with while_(lambda: trial().goes_on(marching, control, xp)):
        before = trial()
        for k in range(method.system.hard):
            beyond, limit = stepping.passed_limit(x, k, limits, xp)
            with when(marching & beyond):
                x[:], border[:] = stepping.landed(x, origin, k, limit, xp)
                now.landed = True
        method.newton(links, x, linear, border, constants, step, tangent, payload)
        change = norm(weights * step, xp)
        x[:] = x + step * stepping.damping(change, xp)
        now.change, now.before, now.iteration, _ = before.after(change, now.landed, xp)
    return trial()


def _walk(
    starts: Float[Array, "job unknown"],
    directions: Float[Array, "job unknown"],
    constants: Float[Array, "job constant"],
    steps: Float[Array, " job"],
    stops: Int[Array, " job"],
    allowance: Whole,
    routines: Int[Array, " routine"],
    states: Float[Array, "property state"],
    free: Float[Array, "free column"],
    limits: Float[Array, "side limit"],
    periods: Float[Array, " period"],
    longest: Real,
    turn: Real,
    tolerance: Real,
    iterations: Whole,
    memory: Float[Array, "vector unknown"],
    place: Float[Array, " number"],
    xs: Float[Array, "row unknown"],
    tangents: Float[Array, "row unknown"],
    payloads: Float[Array, "row payload"],
    residuals: Float[Array, " row"],
    arcs: Float[Array, " row"],
    pieces: Int[Array, " row"],
    *,
    method: Method,
) -> Whole:
    """Returns the number of rows. `steps` are the jobs' first steps, and afterwards their next.

    `memory` and `place` (the job, its steps, its arclength) carry on in the next call."""
    links, control = Links(routines, states, free), Control(longest, turn, tolerance, iterations)
    base, weights = Base(*(memory[k] for k in range(4))), memory[4]
    now = Variables(job=converted(place[0], WHOLE), taken=place[1], arc=place[2], filled=0)

    with (
        workspace(5, xs.shape[1]) as (guess, linear, border, step, new_weights),
        while_(lambda: (now.job < starts.shape[0]) & (now.filled < xs.shape[0])),
    ):
        job, row, marching = now.job, now.filled, now.taken > 0
        own, home, x, tangent = constants[job], starts[job], xs[row], tangents[row]
        with when(~marching):
            base.x[:], base.tangent[:], base.square[:], base.cube[:] = home, directions[job], 0, 0
            method.weights(links, home, own, weights)
        h, homing = xp.where(marching, steps[job], 0.0), False
        if not method.adaptive:
            homing, h = stepping.homing(base, home, periods, weights, h, xp)
        border[:] = weights * weights * base.tangent
        guess[:], linear[:] = stepping.predicted(base, border, h), base.x + h * base.tangent
        x[:] = guess
        vectors = base.x, weights, linear, border, x, step, tangent
        trial = _correct(method, links, own, vectors, payloads[row], limits, marching, control)

        if method.adaptive:
            new_weights = weights  # on one mesh, they are constant
        else:
            method.weights(links, x, own, new_weights)
        tangent[:] = tangent * (1 / norm(new_weights * tangent, xp))
        old, new = (base.x, base.tangent, weights), (x, tangent, new_weights)
        strain = payloads[row, 0] if method.adaptive else 0.0
        outcome = stepping.judged(old, new, guess, h, trial, strain, marching, control, xp)
        ending = Variables(closed=False)
        with when(homing):
            ending.closed = stepping.is_home(x, home, periods, weights, xp)
        head, spent = x[: limits.shape[1]], now.taken >= allowance
        if method.adaptive:
            spent |= marching & stepping.turns_back(base.tangent, tangent, method.system.hard)
        stop = stepping.stop_after(
            outcome, trial, head, limits, strain, ending.closed, spent, marching, xp
        )

        with when(outcome.good):
            curved, drifts = marching & (weights > 0), method.drifts(links, own)
            bent = stepping.curvature(base, x, tangent, outcome.chord, curved, drifts, xp)
            base.square[:], base.cube[:] = bent
            base.x[:], base.tangent[:], weights[:] = new
            now.arc = xp.where(marching, now.arc + outcome.chord, 0.0)
        failed, ended = stop == Stop.FAILED, stop != Stop.RUNNING
        residuals[row] = xp.where(failed, float("inf"), trial.change)
        arcs[row], pieces[row] = xp.where(marching, now.arc, 0.0), job
        steps[job], stops[job] = xp.where(marching, outcome.step, steps[job]), stop
        now.filled = row + (failed | outcome.good & (stop != Stop.STALLED))
        now.job, now.taken = job + ended, xp.where(ended, 0.0, now.taken + outcome.good)

    place[0], place[1], place[2] = now.job, now.taken, now.arc
    return now.filled


walk_on_meshes = native("limit")(_walk)
walk = native("limit", "unknown")(_walk)


@rowwise()
def weights_of(
    x: Float[Array, " unknown"],
    constants: Float[Array, " constant"],
    routines: Int[Array, " routine"],
    states: Float[Array, "property state"],
    free: Float[Array, "free column"],
    *,
    method: Method,
    out: Float[Array, " unknown"],
) -> None:
    method.weights(Links(routines, states, free), x, constants, out)
