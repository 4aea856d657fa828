"""Whole processes: the command line against its imports, and a first branch against JaxCont."""

import compileall
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bifkit as bk
from benchmarks.harness import Disagreement, Job, Skipped, Timing, agree

_TRIES = 4
_SONG = "diagram song2025-asymmetric --over b1=0.5:0.8"
_SONG_PLANE = "diagram song2025 --over b=0.01:1 --over c=0:1"
_LAKKIES_PLANE = "diagram lakkies --over tau1=0:4 --over tau2=0:4 --no-cycles"
# From AUTO-07p, checked by shooting or by Newton's method at 40 digits.
_SONG_POINTS = [0.5063325029, 0.5318729645, 0.6590609258, 0.6614173550, 0.6713027270, 0.7359366112]

# Predators invade at K = 1/2, and cycles begin at K = 2.
_EDITED = """
[equations]
x = "x*(1 - x/K) - x*y/(1 + x)"
y = "y*(3*x/(1 + x) - 1)"
[parameters]
K = 1
[domain]
x = [0, 4]
y = [0, 8]
"""

# The A -> B reaction of Uppal, Ray and Poore (1974), with two folds and a Hopf point. Its
# parameter is scaled by ten, or JaxCont would take the two folds for one.
_OUR_BRANCH = """
import bifkit as bk
equations = {"u": "-u + 0.1*D*(1 - u)*exp(v)", "v": "-3*v + 1.4*D*(1 - u)*exp(v)"}
model = bk.Model(equations, {"D": 0.0}, domain={"u": (0, 1), "v": (0, 5)})
def call():
    result = bk.continuation(model, {"D": (0, 2.5)}, [0, 0], options=bk.Options(max_step=0.01))
    return result.sizes["point"], list(bk.special_points(result)["D"])
"""
_JAXCONT_BRANCH = """
import jax
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp, jaxcont as jc
def field(state, D, args):
    u, v = state
    return jnp.array([-u + 0.1*D*(1 - u)*jnp.exp(v), -3*v + 1.4*D*(1 - u)*jnp.exp(v)])
problem, step = jc.bif_problem(field, u0=jnp.zeros(2), p0=0.0), 6.4 / {steps}
settings = jc.ContinuationPar(ds=step, ds_max=step, max_steps={steps} + 20, newton_tol=1e-9)
def call():
    events = [jc.Fold(), jc.Hopf()]
    result = jc.continuation(problem, p_span=(0.0, 2.5), settings=settings, events=events)
    return result.branch.n_valid, [float(event.p) for event in result.events]
"""
_CALLS = """
import json, time
steps, events = call()
again = []
for _ in range({repeats}):
    begun = time.perf_counter()
    call()
    again.append(time.perf_counter() - begun)
print(json.dumps([steps, sorted(events), again]))
"""


def _python(arguments: Sequence[str], folder: str) -> Timing:
    """Run Python in `folder`, which is also where it keeps compiled kernels."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    search = [str(Path(bk.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment |= {"XDG_CACHE_HOME": folder, "LOCALAPPDATA": folder}
    # Matplotlib's list of fonts is made once for each user, and so counts for neither side.
    environment |= {"MPLCONFIGDIR": _matplotlib_cache(), "PYTHONPATH": os.pathsep.join(search)}
    # Installing makes bytecode for the peer's libraries, but not for a checkout.
    compileall.compile_dir(Path(bk.__file__).parent, quiet=2)
    begun = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise Disagreement(f"the process failed: {done.stderr.strip()[-300:]}")
    return Timing(time.perf_counter() - begun, done.stdout)


def _matplotlib_cache() -> str:
    import matplotlib.font_manager

    return matplotlib.get_cachedir()


def _command(words: str, check: Callable[[Any], object], cached: bool = False) -> Timing:
    arguments = ["-m", "bifkit", *words.split(), "-o", "result"]
    with tempfile.TemporaryDirectory() as folder:
        seconds = _python(arguments, folder).seconds
        if cached:
            seconds = min(_python(arguments, folder).seconds for _ in range(3))
        result = bk.load(Path(folder, "result.nc"))
    check(result)
    return Timing(seconds, extras={"warnings": json.loads(result.attrs["warnings"])})


def _edited() -> Timing:
    """Other equations with as many states, after the README's command has filled the cache."""
    with tempfile.TemporaryDirectory() as folder:
        _python(["-m", "bifkit", *_SONG.split(), "-o", "result"], folder)
        Path(folder, "edited.toml").write_text(_EDITED)
        words = "-m bifkit diagram edited.toml --over K=0.2:3 -o result"
        seconds = _python(words.split(), folder).seconds
        found = bk.special_points(bk.load(Path(folder, "result.nc")))
    agree("special points", np.sort(found["K"]), [0.5, 2.0], 1e-9)
    return Timing(seconds)


def _quickest(side: Callable[[], Timing]) -> Timing:
    """Of as many tries as the imports get, each with a new folder."""
    return min((side() for _ in range(_TRIES)), key=lambda each: each.seconds)


def _check_song(result: Any) -> None:
    agree("special points", np.sort(bk.special_points(result)["b1"]), _SONG_POINTS, 1e-7)


def _check_song_plane(result: Any) -> None:
    agree("the numbers of regimes", result.sizes["regime_id"], 8, 0)


def _check_lakkies_plane(result: Any) -> None:
    agree("the numbers of double Hopf points", np.sum(result["type"].values == "HH"), 10, 0)


def _imports(_: object) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        code = "import jax, xarray, netCDF4, matplotlib.pyplot"
        return Timing(min(_python(["-c", code], folder).seconds for _ in range(_TRIES)))


def _branch(source: str, repeats: int, side: str) -> Timing:
    """The whole process, or with `repeats` the quickest of that many further calls."""
    with tempfile.TemporaryDirectory() as folder:
        process = _python(["-c", source + _CALLS.format(repeats=repeats)], folder)
    steps, events, again = json.loads(process.answer.splitlines()[-1])
    return Timing(min(again, default=process.seconds), (steps, events), {f"{side}steps": steps})


def _jaxcont(repeats: int, ours: tuple[int, list[float]]) -> Timing:
    if importlib.util.find_spec("jaxcont") is None:
        raise Skipped("jaxcont is not installed")
    return _branch(_JAXCONT_BRANCH.format(steps=ours[0]), repeats, "peer_")


def _same_events(ours: Any, peers: Any) -> dict[str, float]:
    return {"difference": agree("special points", ours[1], peers[1], 1e-6)}


def jobs(device: str) -> list[Job]:
    song, ours = partial(_command, _SONG, _check_song), partial(_branch, _OUR_BRANCH, side="")
    return [
        Job(
            "first_branch_vs_jaxcont",
            partial(ours, 0),
            partial(_jaxcont, 0),
            _same_events,
            2,
            one_core=False,
        ),
        Job("next_branch_vs_jaxcont", partial(ours, 10), partial(_jaxcont, 3), _same_events, 200),
        Job(
            "first_diagram_vs_import",
            partial(_quickest, song),
            _imports,
            target=0.3,
            limits={"peak_megabytes": 2000},
            one_core=False,
        ),
        Job(
            "cached_diagram_vs_import",
            partial(song, cached=True),
            _imports,
            target=0.7,
            one_core=False,
        ),
        Job(
            "edited_model_vs_import",
            partial(_quickest, _edited),
            _imports,
            target=0.5,
            one_core=False,
        ),
        Job(
            "plane_vs_import",
            partial(_command, _SONG_PLANE, _check_song_plane),
            _imports,
            target=0.08,
            limits={"ours": 180, "peak_megabytes": 3000},
            one_core=False,
        ),
        Job(
            "lakkies_figure",
            partial(_command, _LAKKIES_PLANE, _check_lakkies_plane),
            limits={"ours": 90},
            one_core=False,
        ),
    ]
