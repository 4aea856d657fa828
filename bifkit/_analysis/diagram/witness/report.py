"""What the witnesses add to a diagram: its samples, its doubts, and what attracts where."""

from collections import Counter
from functools import reduce
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from bifkit._analysis.diagram.witness.known import StableSteps
from bifkit._analysis.diagram.witness.places import Place, Witnessing
from bifkit._dynamics.state_space import StateSpace
from bifkit._remarks import Doubt, Note, Remark
from bifkit._results.witnesses import IRREGULAR

_SLIVER = 2e-3  # of the range: a narrower stretch is not worth words
_WINDOW = 4e-2  # of the range: narrower stretches, three or more in a row, are told as one
_WORDS = {
    "chaos": "chaos",
    "torus": "a torus",
    "undecided": "motion that neither repeats nor settles",
}
Territory = tuple[float, float, Place]


class Stretch(NamedTuple):
    """Between two shares of the range: the number of attractors of each kind, and the periods."""

    low: float
    high: float
    kinds: Counter[str]
    periods: list[float]
    by_turns: bool = False


def _territories(check: Witnessing, edges: np.ndarray) -> list[Territory]:
    """The stretch that each place speaks for: up to an edge, or halfway to the next place."""
    places, shares = sorted(check.places, key=lambda place: place.share), edges.tolist()
    # A sample that was not finished says nothing.
    places = [each for each in places if each.found or not each.sampled]
    borders = [0.0]
    for left, right in zip(places, places[1:], strict=False):
        between = [edge for edge in shares if left.share < edge < right.share]
        middle = (left.share + right.share) / 2
        borders.append(min([(abs(x - middle), x) for x in between], default=(0, middle))[1])
    return list(zip(borders, [*borders[1:], 1.0], places, strict=True))


def _joined(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    for low, high in spans:
        found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return found


def _stretches(steps: StableSteps, cuts: np.ndarray, territories: list[Territory]) -> list[Stretch]:
    middles, cycling = (cuts[1:] + cuts[:-1]) / 2, ~np.isnan(steps.periods[:, 0])
    across, (shares, ends) = steps.across(middles), (each[cycling] for each in steps[:2])
    rests, cycles = (across[:, own].sum(axis=1).tolist() for own in (~cycling, cycling))
    within = (shares >= cuts[:-1, None, None] - 1e-9) & (shares <= cuts[1:, None, None] + 1e-9)
    means, across, found = np.sqrt(ends.prod(axis=1)), across[:, cycling], list[Stretch]()
    for k, (low, high) in enumerate(pairwise(cuts.tolist())):
        middle, kinds = (low + high) / 2, Counter(equilibrium=rests[k], cycle=cycles[k])
        periods = ends[within[k]].tolist() + means[across[k]].tolist()
        place = next(place for _, end, place in territories if middle <= end)
        # An attractor that no branch holds may be the one that a stable branch holds next door.
        beside = not (low <= place.share <= high) and sum(kinds.values()) > len(place.followed)
        for each in () if beside else place.found:
            kind = "irregular" if each.kind in IRREGULAR else each.kind
            kinds[kind] = 1 if kind == "irregular" else kinds[kind] + 1
            periods += [each.period] * (each.kind == "cycle")
        if not +kinds and any(each.reached.kind == "escaped" for each in place.witnesses):
            kinds["escaped"] = 1
        found.append(Stretch(low, high, +kinds, periods))
    merged = _merged(found)
    return _by_turns(_merged([e for e in merged if e.high - e.low > _SLIVER] or merged))


def _by_turns(stretches: list[Stretch]) -> list[Stretch]:
    """Windows within chaos, or within a cascade, as one stretch."""

    def rests_if_changeful(each: Stretch) -> float:
        changeful = each.kinds["irregular"] or each.high - each.low < _WINDOW
        return each.kinds["equilibrium"] if changeful else np.nan

    found: list[Stretch] = []
    for _, group in groupby(stretches, lambda each: rests_if_changeful(each) + 0.0):
        if len(parts := list(group)) < 3:
            found += parts
            continue
        kinds = reduce(Counter.__or__, (each.kinds for each in parts))
        periods = [period for each in parts for period in each.periods]
        found.append(Stretch(parts[0].low, parts[-1].high, kinds, periods, True))
    return found


def _merged(stretches: list[Stretch]) -> list[Stretch]:
    found: list[Stretch] = []
    for each in stretches:
        if found and found[-1].kinds == each.kinds:
            last = found.pop()
            each = Stretch(last.low, each.high, each.kinds, last.periods + each.periods)
        found.append(each)
    return found


def _in_words(stretch: Stretch) -> str:
    rests, cycles = stretch.kinds["equilibrium"], stretch.kinds["cycle"]
    words = ["rest" if rests == 1 else f"{rests} states of rest"] * bool(rests)
    if cycles:
        ends = dict.fromkeys(f"{float(f'{f(stretch.periods):.3g}'):g}" for f in (min, max))
        count = "cycles" if stretch.by_turns else "a cycle" if cycles == 1 else f"{cycles} cycles"
        words.append(f"{count} of period {' to '.join(ends)}")
    words += ["irregular motion"] * stretch.kinds["irregular"]
    if not words:
        return "nothing (runs leave the domain)" if stretch.kinds else "nothing found"
    return " or ".join(words) + ", by turns," * stretch.by_turns


def _value(space: StateSpace, share: float) -> str:
    """With the digits that place it in the range to a thousandth."""
    low, value, high = space.at_shares(share + np.array([-5e-4, 0, 5e-4]))[:, space.free[0]]
    decimals = -int(np.floor(np.log10(1.01 * (high - low))))
    value = round(value, decimals) + 0.0
    digits = decimals + int(np.floor(np.log10(abs(value) or 1.0))) + 1
    return f"{value:.{max(digits, 6)}g}"


def _span(space: StateSpace, spans: list[tuple[float, float]]) -> str:
    parts = [f"{_value(space, low)} to {_value(space, high)}" for low, high in _joined(spans)]
    return f"{space.names[0]} from {', '.join(parts[:6])}" + ", ..." * (len(parts) > 6)


def _summary(space: StateSpace, stretches: list[Stretch]) -> Remark:
    parts = [f"{_in_words(each)} up to {_value(space, each.high)}" for each in stretches[:-1]]
    parts.append(_in_words(stretches[-1]) + (" beyond" if parts else " throughout"))
    return Note.SUMMARY(name=space.names[0], stretches="; ".join(parts))


def _is_blank(place: Place) -> bool:
    """Whether runs stay bounded where nothing is known to attract."""
    kinds = {each.reached.kind for each in place.witnesses}
    return not (place.followed or place.found) and kinds == {"undecided"}


def report(check: Witnessing) -> None:
    """Enter the samples, and say what the branches leave out."""
    if not check.places:
        return
    builder, space, steps = check.builder, check.space, StableSteps.of(check.builder)
    territories = _territories(check, steps.edges)
    cuts = np.union1d(steps.edges, [each[0] for each in territories])

    def holding(kind: str) -> list[tuple[float, float]]:
        return [(a, b) for a, b, place in territories if any(e.kind == kind for e in place.found)]

    def doubt(spans: list[tuple[float, float]], code: Doubt) -> None:
        for span in _joined(spans):
            builder.say(code(space.at_shares(np.array(span)), place=_span(space, [span])))

    builder.samples += [e.sample for *_, place in territories for e in place.found if e.sample]
    builder.notes.insert(0, _summary(space, _stretches(steps, cuts, territories)))
    if spans := holding("cycle"):
        builder.say(Note.SAMPLED(place=_span(space, spans)))
    for kind, words in _WORDS.items():
        if spans := holding(kind):
            builder.say(Note.IRREGULAR(what=words, place=_span(space, spans)))
    if check.neutral:
        builder.say(Note.NEUTRAL(place=space.stretch(np.array(check.neutral))))
    doubt(holding("equilibrium"), Doubt.STRAY_REST)
    # At the very end of a range, such as a rate of zero, a model is often degenerate.
    blank = [(a, b) for a, b, place in territories if _is_blank(place)]
    blank = [
        (a, b)
        for a, b in _joined(blank)
        if any(a <= place.share <= b and 0 < place.share < 1 for *_, place in territories)
    ]
    doubt([] if check.neutral else blank, Doubt.NOTHING_STABLE)


def report_line(check: Witnessing, cut: bool) -> None:
    """Say what the census of a plane's line leaves out."""
    kinds = {each.kind for place in check.places for each in place.found}
    if not kinds.isdisjoint(IRREGULAR):
        check.builder.say(Note.CENSUS(what="tori and chaos beside other attractors"))
    if "cycle" in kinds or cut:
        what = "cycles of many spikes, steps or doublings, which a diagram in one parameter samples"
        check.builder.say(Note.CENSUS(what=what))
