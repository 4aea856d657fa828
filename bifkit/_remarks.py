"""Why a branch ends, what may be missing, and what is left out on purpose: codes, and their words.

Code asks for the codes. Only results hold the words.
"""

from enum import Enum, StrEnum
from typing import Any, NamedTuple

SUMMARY_BEGINS = "what attracts"  # by which the command line knows that note in a stored result


class End(StrEnum):
    RANGE = "the end of the range"
    DOMAIN = "the edge of the domain"
    CLOSED = "closed"
    STALLED = "no convergence"
    STEPS = "the limit max_steps"
    KINK = "a kink"
    MESH = "the largest mesh"
    CUT = "a cut"  # following had stopped paying
    JOINED = "another branch"
    SAMPLED = "sampled"
    BRANCH_POINT = "a branch point"
    DOUBLE_ZERO = "a double zero eigenvalue"
    NOT_PERSISTENT = "the branch point does not persist"
    HOPF = "a Hopf point"
    DOUBLING = "a period doubling"
    FACE = "a cycle with one state zero"
    UNBOUNDED = "far outside the domain"
    MAX_PERIOD = "the limit max_period"
    RESONANCE = "a strong resonance"
    NEAR_CONNECTION = "near a connecting orbit"
    SHRUNK = "the orbit shrinks to a point"
    SADDLE_NODE = "the saddle stops being hyperbolic"
    OTHER_SADDLE = "the orbit meets another equilibrium"
    HOM, HET, SNIC = "a homoclinic orbit", "a heteroclinic cycle", "a saddle-node on the cycle"


DOUBTFUL_ENDS = (End.STALLED, End.STEPS, End.KINK, End.MESH)
LOOSE_ENDS = (End.STALLED, End.STEPS, End.MESH, End.CUT)  # the branch itself goes on there
ADVICE = {
    End.STEPS: "; raise the option max_steps",
    End.KINK: "; the equations are not smooth there",
}


class Remark(NamedTuple):
    """`p` holds the parameters [row, parameter] of the stretch that it concerns, if any."""

    code: Enum
    fields: dict[str, Any]
    p: Any = None

    def __str__(self) -> str:
        return self.code.value.format(**self.fields)


class _Code(Enum):
    def __call__(self, p: Any = None, **fields: Any) -> Remark:
        return Remark(self, fields, p)


class Doubt(_Code):
    """These become warnings."""

    NOTHING_FOUND = "nothing was found in the domain; it may be too small"
    TOO_MANY = "the search ended after {count} {what}, and there are more{advice}"
    EVER_MORE_ROOTS = (
        "each search finds more equilibria ({count} so far): they may not be isolated, "
        "or there are too many for the option starts"
    )
    NOT_ISOLATED = (
        "equilibria at {place} could not be followed: they are not isolated, as with a nonlinear "
        "conserved quantity, or their derivatives are not finite"
    )
    OVERFLOW = (
        "above about {size:.0e} a term of the equations or its derivative leaves the range of "
        "float64, so equilibria there are missed; write it so that it stays finite, as "
        "1/(1 + 1/N^2) for N^2/(1 + N^2), or shrink the domain"
    )
    UNDECLARED_ANGLE = (
        "the equations repeat when {name} grows by {period}, and runs wind round it, but it is not "
        "declared an angle, so rotations are missed; add angles={{{name!r}: {period!r}}} to the "
        "model, or --angle '{name}={period}'"
    )
    CYCLES_TOO_LARGE = "there are cycles, but {reason}"
    NO_OFFSHOOT = "no {what} was found beside the {point} at {place}{why}"
    INCOMPLETE = "a {noun} may be incomplete: it ends with {end} at {place}{advice}"
    MORE_INCOMPLETE = "{count} more curves may be incomplete; the variable stop says why each ends"
    KINK = (
        "{what} a kink of the equations (abs, min, max, heav, ...) at {place}; stability is not "
        "defined by a Jacobian on a kink, and may change there with no bifurcation{more}"
    )
    UNEXPLAINED = (
        "stability changes on a {noun} near {place}, and no bifurcation could be located there"
    )
    NO_SPECTRUM = (
        "stability is unknown at {place}: the derivatives are not finite there, or a delay is too "
        "long for its roots to be resolved"
    )
    STRAY_REST = "runs come to rest at an equilibrium that is on no branch, for {place}"
    NOTHING_STABLE = (
        "the diagram has nothing stable for {place}, but runs stay bounded there without "
        "settling; an attractor is missing (see attractor)"
    )
    TOO_MANY_CYCLES = (
        "there are too many cycles to follow, as where there is chaos: curves of cycles may be "
        "missing, and some regimes are shaded from runs in time; narrower ranges show more"
    )
    NO_CURVE_FROM = "no curve could be started from the {kind} at {place}"
    NO_CURVE_AT = "no {kind} curve was found at the {point} point at {place}"
    MISSING_CURVE = "a curve is missing: the census differs between {one} and {other}"
    UNKNOWN_REGIONS = "the census is unknown in {count} regions, as at {place}"
    NO_START_ACROSS = (
        "no equilibrium was found near the start for {count} of the {total} values of across, "
        "as at {place}"
    )
    NO_START = (
        "no equilibrium in the domain was found near it, at {place}; equilibria(model) lists "
        "those there are"
    )
    NO_CYCLE = "its orbit is not a cycle of this model"
    NO_CURVE = "no curve of {kinds} points was found there"
    OUT_OF_TIME = "the time (max_seconds = {seconds:g}) ran out {when}"
    INTERRUPTED = "the run was interrupted {when}"
    UNSTABLE_LIMIT = (
        "the {kind} that the trajectory ends on is unstable: the start lies on its stable "
        "manifold, such as an axis or a line of symmetry, and nearby starts go elsewhere"
    )
    NEUTRAL_CYCLE = (
        "the cycle is neutral: it neither attracts nor repels measurably, so a nearby start may "
        "give another one"
    )
    CYCLE_JUMPS = "the cycle crosses a jump of the equations, so its exponents are not computed"
    RUN_FAILS = (
        "the attractor is undecided: the run cannot go on at t = {time:.10g}. The solution may "
        "blow up, meet a singularity, or approach a heteroclinic cycle ever more slowly"
    )
    RUN_IS_SLOW = (
        "the attractor is undecided after {steps:,} steps, at t = {time:.6g}. The trajectory may "
        "be converging very slowly, as it does near a bifurcation"
    )
    MAP_IS_SLOW = (
        "the attractor is undecided. The iterates may be converging very slowly, as they do near a "
        "bifurcation, or be only weakly chaotic"
    )
    RUN_OUT_OF_TIME = "the attractor is undecided: the time (max_seconds) ran out"
    NO_PULLBACK = (
        "the forward trajectory is stable, but the pullback does not converge: the outcome "
        "depends on the starting time, or the forcing is not defined in the past. "
        "The orbit is the forward trajectory"
    )


class Note(_Code):
    SUMMARY = SUMMARY_BEGINS + ", as {name} rises: {stretches}"
    NO_CYCLES = "cycles are left out{of}: {reason}"
    DEPTH = "doublings are followed to depth {depth} (the option doublings)"
    DOUBLED_ONCE = "unstable cycles are doubled only once"
    CUT = "{what} within canards or cascades, at {place} (continuation goes on from there)"
    WINDINGS = (
        "next to a connecting orbit, folds and doublings of cycles may accumulate: only the "
        "first are located, and what branches off there is not followed"
    )
    VERY_UNSTABLE = (
        "cycles are not followed from Hopf points with over {count} unstable roots "
        "(continuation follows them)"
    )
    SAMPLED = "stable cycles are sampled by runs in time, not followed, for {place}"
    IRREGULAR = "runs end in {what} for {place}"
    NEUTRAL = (
        "at {place} runs stay on cycles that neither attract nor repel, as with a conserved "
        "quantity; they are not isolated, and are left out"
    )
    SHADED = "where no census tells what attracts, the regimes say what runs in time reach"
    CENSUS = "the census leaves out {what}"
