"""The few kernels that take most of a first diagram's compiling, in the order of their use."""

from bifkit._analysis.diagram.witness import arrival
from bifkit._curves.collocation import floquet
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.state_space import StateSpace


def compile_ahead(space: StateSpace, cycles: bool) -> None:
    """Spare cores compile them while this one traces the model and searches for equilibria."""
    if space.field.discrete:
        return
    line = space.over({space.free[0]: space.ranges[:, 0]})
    if space.dynamics.has_equilibria:
        equilibria = Equilibria(line)
        equilibria.tracer().compile_ahead(equilibria.system.size)
    if cycles and space.can_cycle and not space.field.delay_count:
        curve = Cycles(line, line.log)
        curve.tracer(0).compile_ahead()
        if space.dynamics.dimension > 2:
            floquet.compile_ahead(line, curve.degree)
    if cycles:
        arrival.compile_ahead(line)
