"""The kernels that take most of a first diagram's compiling, in the order of their use."""

from bifkit._analysis.diagram.witness import arrival, nearness
from bifkit._curves.collocation import floquet, measures, mesh
from bifkit._curves.orbits import orbit
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.state_space import StateSpace
from bifkit._native.kernel import expect_all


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
    modules = [floquet] * (collocates and space.dynamics.dimension > 2)
    modules += [arrival] * arrival.applies(line) + [measures, mesh, orbit] * space.can_cycle
    lengths = {
        "n": n,
        "d": n,
        "node": mesh.DEGREE + 1,
        "k": n - (not space.field.forced),
        "side": 2,
    }
    for module in (*modules, nearness):
        expect_all(module, lengths)
