"""Branches of equilibria and a Hopf curve, against AUTO-07p taking as many steps."""

from dataclasses import replace
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks import problems
from benchmarks.auto import Program, Run, numbered
from benchmarks.harness import Job, Timing, agree, timed
from benchmarks.problems import located, located_by_auto, options_for_steps, symmetric_state

STEPS, MEMBERS, STEPS_PER_MEMBER = 2000, 1024, 1000
OVER_C = {"c": (0.0, 0.6)}
PLANE = {"b": (0.1, 1.0), "c": (0.0, 1.0)}
# An asymmetric equilibrium of song2025, at c = 0.16, just before its Hopf point.
NEAR_HOPF = [1.082351774, 0.020285023]
CELLS, DIFFUSION, FEED, OVER_B = 200, (0.032, 0.016), 2.0, (4.0, 6.0)


def _counted(timing: Timing) -> Timing:
    return replace(timing, extras={"steps": timing.answer.sizes["point"]})


def _ours(model: bk.Model, over: Any, start: Any, steps: int, repeats: int = 60) -> Timing:
    def call(options: bk.Options) -> Any:
        return bk.continuation(model, over, start, options=options)

    options = options_for_steps(call, steps)
    return _counted(timed(lambda: call(options), repeats, warm_up=False))


def _peer(run: Run, program: Program) -> Timing:
    extras = {"peer_steps": len(run.values), "peer_compile_seconds": program.compile_seconds}
    return Timing(run.seconds, run, extras)


def branch() -> Timing:
    """The symmetric equilibria of song2025 over c: a fold and two pitchforks."""
    return _ours(bk.example("song2025"), OVER_C, symmetric_state(0.5, 0.192), STEPS)


def default_branch() -> Timing:
    model, start = bk.example("song2025"), symmetric_state(0.5, 0.192)
    return _counted(timed(lambda: bk.continuation(model, OVER_C, start), 60))


def symmetric_constants(b: float) -> dict[str, Any]:
    start = {"U": numbered(symmetric_state(b, 0.0)), "PAR": numbered([0.0, b])}
    # With a looser EPSS, AUTO's branch points are off by over 1e-6.
    return start | {"EPSS": 1e-8, "ICP": [1], "RL0": -1e-9, "RL1": 0.6, "DS": 2e-3, "DSMAX": 2e-3}


def branch_by_auto(result: Any) -> Timing:
    program = problems.song_program()
    return _peer(program.run_in_steps(symmetric_constants(0.5), result.sizes["point"]), program)


def same_special_points(result: Any, run: Run, name: str = "c") -> dict[str, float]:
    return {
        "difference": agree("special points", located(result, name), located_by_auto(run), 1e-6)
    }


def song_hopf_point() -> Any:
    model = bk.example("song2025").with_parameters(c=0.16)
    return bk.point(bk.continuation(model, {"c": (0.155, 0.17)}, NEAR_HOPF), "HB1")


def song_hopf_by_auto(program: Program, **constants: Any) -> Run:
    start = {"U": numbered(NEAR_HOPF), "PAR": numbered([0.16, 0.5])}
    return program.run(start | {"ICP": [1], "RL1": 0.17, "DS": 0.01, "DSMAX": 0.02} | constants)


def hopf_curve() -> Timing:
    """The Hopf curve of song2025 in (b, c), with its test functions."""
    return _ours(bk.example("song2025"), PLANE, song_hopf_point(), STEPS)


def hopf_curve_by_auto(result: Any) -> Timing:
    """AUTO first goes to one end, untimed, and so has the whole curve in one run."""
    program = problems.song_program()
    hopf, (low, high) = song_hopf_by_auto(program), PLANE["b"]
    curve = {"ICP": [2, 1], "ISW": 2, "DSMAX": 0.01}
    to_end = {"IRS": hopf.label("HB"), "DS": -0.01, "UZSTOP": {2: [low, high]}}
    first = program.run(curve | to_end, hopf)
    other = low if first.values[-1, 0] > 0.5 else high
    back = {"IRS": int(first.labels[-1]), "DS": 1e-3, "UZSTOP": {2: other}}
    if program.run(curve | back | {"NMX": 5}, first).values[-1, 0] < low:
        back["DS"] = -1e-3
    return _peer(program.run_in_steps(curve | back, result.sizes["point"], first), program)


def same_ends(result: Any, run: Run) -> dict[str, float]:
    ours = result.parameters.sel(parameter=["b", "c"]).values[[0, -1]]
    peers = run.values[[0, -1]][:, [0, 4]]
    return {"difference": agree("the ends", np.sort(ours, 0), np.sort(peers, 0), 1e-7)}


def batch() -> Timing:
    """The branch of `branch`, for 1,024 values of b."""
    model, start = bk.example("song2025"), symmetric_state(0.5, 0.192)
    across = {"b": np.linspace(0.4, 0.6, MEMBERS)}
    options = options_for_steps(
        lambda options: bk.continuation(model, OVER_C, start, options=options), STEPS_PER_MEMBER
    )
    return _counted(
        timed(lambda: bk.continuation(model, OVER_C, start, across=across, options=options), 8)
    )


def batch_by_auto(result: Any) -> Timing:
    """Nine members are run and compared. AUTO's time is scaled to the steps of all."""
    program, b = problems.song_program(), result.parameters.sel(parameter="b").values
    members = np.unique(b)
    runs = {
        float(value): program.run_in_steps(symmetric_constants(value), int(np.sum(b == value)))
        for value in members[np.linspace(0, len(members) - 1, 9).astype(int)]
    }
    share = np.isin(b, list(runs)).mean()
    return Timing(sum(run.seconds for run in runs.values()) / share, runs)


def same_members(result: Any, runs: dict[float, Run]) -> dict[str, float]:
    b = result.parameters.sel(parameter="b").values
    agree("the counts of special points", np.sum(result["type"].values != ""), 3 * MEMBERS, 0)
    each = (same_special_points(result.isel(point=b == value), run) for value, run in runs.items())
    return {"difference": max(found["difference"] for found in each)}


def dense() -> Timing:
    """A Brusselator on a line, with 400 unknowns and fixed ends, through its first Hopf point."""
    import jax.numpy as jnp

    def field(state: Any, p: Any) -> Any:
        u, v = state[:CELLS], state[CELLS:]
        spread = [
            rate * (CELLS + 1) ** 2 * jnp.diff(jnp.pad(each, 1, constant_values=end), 2)
            for each, end, rate in zip((u, v), (FEED, p.b / FEED), DIFFUSION, strict=True)
        ]
        made = u**2 * v - p.b * u
        return jnp.concatenate([spread[0] + FEED - u + made, spread[1] - made])

    names = [f"{letter}{k}" for letter in "uv" for k in range(CELLS)]
    model = bk.Model.from_function(
        field, names, {"b": OVER_B[0]}, domain=dict.fromkeys(names, (0, 10))
    )
    return _ours(model, {"b": OVER_B}, np.full(2 * CELLS, FEED), 50, repeats=1)


_DENSE_BODY = """
parameter (n = {0}, a = {1}d0, du = {2}d0*(n + 1)**2, dv = {3}d0*(n + 1)**2)
dimension x(0:n + 1), y(0:n + 1)
b = par(1)
x = (/a, u(1:n), a/)
y = (/b/a, u(n + 1:2*n), b/a/)
do i = 1, n
  f(i) = du*(x(i - 1) - 2*x(i) + x(i + 1)) + a - (b + 1)*x(i) + x(i)**2*y(i)
  f(n + i) = dv*(y(i - 1) - 2*y(i) + y(i + 1)) + b*x(i) - x(i)**2*y(i)
end do
if (ijac == 0) return
dfdu = 0
do i = 1, n
  dfdu(i, i) = -2*du - b - 1 + 2*x(i)*y(i)
  dfdu(i, n + i) = x(i)**2
  dfdu(n + i, i) = b - 2*x(i)*y(i)
  dfdu(n + i, n + i) = -2*dv - x(i)**2
  do j = max(i - 1, 1), min(i + 1, n)
    if (j /= i) dfdu(i, j) = du
    if (j /= i) dfdu(n + i, n + j) = dv
  end do
end do
if (ijac == 1) return
dfdp(1:n, 1) = -x(1:n)
dfdp(n + 1:2*n, 1) = x(1:n)
dfdp(n + 1, 1) = dfdp(n + 1, 1) + dv/a
dfdp(2*n, 1) = dfdp(2*n, 1) + dv/a
"""


def dense_by_auto(result: Any) -> Timing:
    """The branch is a straight line, so the step that gives as many points is known."""
    program = Program(_DENSE_BODY.format(CELLS, FEED, *DIFFUSION), 2 * CELLS, f"u = {FEED}")
    steps, (low, high) = result.sizes["point"], OVER_B
    step = (high - low) * (1 + CELLS / FEED**2) ** 0.5 / (steps - 1)
    run = program.run({"PAR": {1: low}, "ICP": [1], "RL1": high, "DS": step, "DSMAX": step})
    return _peer(replace(run, seconds=run.seconds * steps / len(run.values)), program)


def same_hopf_point(result: Any, run: Run) -> dict[str, float]:
    return same_special_points(result, run, "b")


def jobs(device: str) -> list[Job]:
    return [
        Job("equilibria_vs_auto", branch, branch_by_auto, same_special_points, target=3),
        Job("default_branch_vs_auto", default_branch, branch_by_auto, same_special_points, 0.5),
        Job("hopf_curve_vs_auto", hopf_curve, hopf_curve_by_auto, same_ends, target=3),
        Job("batch_vs_auto", batch, batch_by_auto, same_members, target=30),
        Job("dense400_vs_auto", dense, dense_by_auto, same_hopf_point, target=2),
    ]
