"""The kernels that take most of a first diagram's compiling, in the order of their use."""

from bifkit._analysis.diagram.witness import arrival, nearness
from bifkit._curves.collocation import floquet, measures, mesh, moving_mesh, unpacking
from bifkit._curves.orbits import cycle, divergence, orbit, periodic
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.limits import laps
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate import coordinates, loop, path, steppers
from bifkit._native.kernel import expect_all

_OF_RUNS = loop, coordinates, path, laps, nearness
_OF_ORBITS = measures, mesh, unpacking, moving_mesh, orbit, cycle, periodic, divergence


def compile_ahead(space: StateSpace, cycles: bool) -> None:
    """Spare cores compile them while this one traces the model and searches for equilibria.

    If the first is at hand, a model of this size has been seen, and nothing more is guessed."""
    if space.field.discrete:
        return
    line, n = space.over({space.free[0]: space.ranges[:, 0]}), space.size
    if space.dynamics.has_equilibria:
        equilibria = Equilibria(line)
        if not equilibria.tracer().compile_ahead(equilibria.system.size):
            return
    if not cycles:
        return
    collocates = space.can_cycle and not space.field.delay_count
    begun = collocates and Cycles(line, line.log).tracer(0).compile_ahead()
    if not (begun or space.dynamics.has_equilibria):
        return
    lengths = {"n": n, "d": n, "k": n - (not space.field.forced), "side": 2}
    lengths |= {"node": mesh.DEGREE + 1, "power": steppers.DEGREE + 1}
    first = [floquet] * (collocates and space.dynamics.dimension > 2)
    for module in first + [arrival] * arrival.applies(line):
        expect_all(module, lengths)
    runs = {"delay": space.field.delay_count, "routine": 1}
    loop.take_steps.expect(lengths | runs, forced=space.field.forced)
    for module in (*_OF_RUNS, *_OF_ORBITS * space.can_cycle):
        expect_all(module, lengths)
