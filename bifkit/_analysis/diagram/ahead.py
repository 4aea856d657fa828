"""Compile, on another core, the kernels that a diagram of a text model will reach later.

Each is called once on a made-up argument, and the answer is dropped. A shared kernel is worth
having even if this model has no cycles, since it is stored and serves every model of its size.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np

from bifkit._analysis.diagram.runs import settling_from
from bifkit._curves.collocation import floquet, mesh
from bifkit._curves.orbits.cycle import Cycles
from bifkit._dynamics.derivatives import real_forms, steady
from bifkit._dynamics.state_space import StateSpace
from bifkit._model.code import code_for, interpreting, is_interpreted
from bifkit._model.taped import taped
from bifkit._runtime import cores, host_device
from bifkit._settings import own_settings

_INTERVALS = 20


def _calls(space: StateSpace, cycles: bool) -> Iterator[object]:
    """The longest to compile comes first."""
    v, p = space.walls.mean(axis=0), space.values
    nodes = np.broadcast_to(v, (_INTERVALS, mesh.DEGREE + 1, space.size))
    widths, ordinary = np.full(_INTERVALS, 1 / _INTERVALS), not space.field.delay_count
    if cycles and ordinary:
        curve, shape = Cycles(space, space.log), mesh.shape_of([0.0, 0.0], nodes, widths, p, 1)
        yield curve.settle(shape.heading(np.eye(2)[0]))
    if cycles:
        yield settling_from(space, v, p).run.advance(1.0, 1)
    if space.dynamics.has_equilibria:
        history = steady(space, v[None])
        yield real_forms(space, v[None], p[None], [(history, history)])
    if cycles and ordinary and not space.dynamics.planar:
        one = np.ones((1, space.size))
        yield floquet.log_multipliers(space, nodes[None], widths[None], one[:, 0], p[None], one)
    if cycles and is_interpreted(space.field):
        run = settling_from(space, v, p).run
        run.stiff = True
        yield run.advance(1.0, 1)


def _compile(space: StateSpace, cycles: bool, shared: bool, over: threading.Event) -> None:
    # A true failure shows again, in its proper place, when the diagram needs that kernel.
    quiet, code = np.errstate(all="ignore"), interpreting() if shared else nullcontext()
    with suppress(Exception), own_settings(), quiet, host_device(), code:
        for _ in _calls(space, cycles):
            if over.is_set():
                return


@contextmanager
def compiling_ahead(space: StateSpace, cycles: bool) -> Iterator[None]:
    """For a space with one free parameter. Leaving does not wait for a kernel that is under way."""
    over, code = threading.Event(), code_for(space.field, "ahead", np.inf)
    cycles = cycles and (space.size > 1 or not space.dynamics.planar)
    if taped(space.field) and cores() > 1 and ("ahead", cycles) not in code.field.kernels:
        code.field.kernels["ahead", cycles] = True
        threading.Thread(target=_compile, args=(space, cycles, code.shared, over)).start()
    try:
        yield
    finally:
        over.set()
