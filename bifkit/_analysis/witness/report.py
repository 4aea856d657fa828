"""What the witnesses add to a diagram: its samples, its doubts, and what attracts where."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from bifkit._analysis.equilibrium_search import at_shares
from bifkit._analysis.witness.check import Check, Place
from bifkit._results.witnesses import IRREGULAR
from bifkit._systems.frame import Frame

_SLIVER = 2e-3  # of the range: a narrower stretch is not worth words
_WORDS = {"chaos": "chaos", "torus": "a torus", "undecided": "irregular motion"}


class Stretch(NamedTuple):
    """Between two shares of the range: the number of attractors of each kind, and the periods."""

    low: float
    high: float
    kinds: Counter[str]
    periods: list[float]


def _stable_steps(check: Check) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each branch: its kind, and the shares and log periods [steps, 2] of its stable steps."""
    found = []
    for branch in check.findings.branches:
        rows = branch.rows
        at = np.flatnonzero((rows.signs[1:] + rows.signs[:-1] < 0).all(axis=1) & rows.joined)
        ends = np.column_stack([at, at + 1])
        found.append((branch.curve.kind, check.frame.unit(rows.x[:, :1])[ends, 0], rows.x[ends, 1]))
    return found


def _edges(check: Check) -> np.ndarray:
    """Where stable branches begin and end."""
    edges = [0.0, 1.0]
    for _, unit, _ in _stable_steps(check):
        low, high = np.sort(unit, axis=1).round(9).T
        edges += [*np.setxor1d(low, high)]
    return np.unique(np.clip(edges, 0, 1))


def _territories(check: Check) -> list[tuple[float, float, Place]]:
    """The stretch that each place speaks for: up to an edge, or halfway to the next place."""
    places, edges = sorted(check.places, key=lambda place: place.share), _edges(check)
    borders = [0.0]
    for left, right in zip(places, places[1:], strict=False):
        between = edges[(edges > left.share) & (edges < right.share)]
        middle = (left.share + right.share) / 2
        borders.append(between[np.abs(between - middle).argmin()] if between.size else middle)
    return list(zip(borders, [*borders[1:], 1.0], places, strict=True))


def _joined(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    for low, high in spans:
        found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return found


def _stretches(check: Check) -> list[Stretch]:
    steps, territories = _stable_steps(check), _territories(check)
    cuts = np.union1d(_edges(check), [each[0] for each in territories])
    found: list[Stretch] = []
    for low, high in zip(cuts, cuts[1:], strict=False):
        middle, kinds, periods = (low + high) / 2, Counter[str](), []
        for kind, unit, logs in steps:
            kinds[kind] += int((np.diff(unit > middle, axis=1)).sum())
            if kind == "cycle":
                periods += np.exp(logs[(unit >= low - 1e-9) & (unit <= high + 1e-9)]).tolist()
                periods += np.exp(logs[np.diff(unit > middle, axis=1)[:, 0]].mean(axis=1)).tolist()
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
    return _merged([each for each in merged if each.high - each.low > _SLIVER] or merged)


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
        words.append(
            f"{'a cycle' if cycles == 1 else f'{cycles} cycles'} of period {' to '.join(ends)}"
        )
    words += ["irregular motion"] * stretch.kinds["irregular"]
    return " or ".join(words) or ("nothing (runs leave)" if stretch.kinds else "nothing")


def _value(frame: Frame, share: float) -> str:
    """With the digits that place it in the range to a thousandth."""
    low, value, high = at_shares(frame, share + np.array([-5e-4, 0, 5e-4]))[:, frame.free[0]]
    return f"{round(value, -int(np.floor(np.log10(high - low)))) + 0.0:.12g}"


def _span(frame: Frame, spans: list[tuple[float, float]]) -> str:
    parts = [f"{_value(frame, low)} to {_value(frame, high)}" for low, high in _joined(spans)]
    return f"{frame.names[0]} from {', '.join(parts[:6])}" + ", ..." * (len(parts) > 6)


def summary(check: Check) -> str:
    frame, stretches = check.frame, _stretches(check)
    parts = [f"{_in_words(each)} up to {_value(frame, each.high)}" for each in stretches[:-1]]
    parts.append(_in_words(stretches[-1]) + (" beyond" if parts else " throughout"))
    return f"what attracts, as {frame.names[0]} rises: " + "; ".join(parts)


def _is_blank(place: Place) -> bool:
    """Whether runs stay bounded where nothing is known to attract."""
    kinds = {each.reached.kind for each in place.witnesses}
    return not (place.followed or place.found) and kinds == {"undecided"}


def report(check: Check) -> None:
    """Enter the samples, and say what the branches leave out."""
    if not check.places:
        return
    findings, frame, territories = check.findings, check.frame, _territories(check)

    def holding(kind: str) -> list[tuple[float, float]]:
        return [(a, b) for a, b, place in territories if any(e.kind == kind for e in place.found)]

    def doubt(spans: list[tuple[float, float]], text: str) -> None:
        for span in _joined(spans):
            findings.doubt(text.format(_span(frame, [span])), at_shares(frame, np.array(span)))

    findings.samples += [e.sample for *_, place in territories for e in place.found if e.sample]
    findings.notes.insert(0, summary(check))
    if spans := holding("cycle"):
        findings.notes.append(
            f"stable cycles are sampled by runs in time, and not followed, for {_span(frame, spans)}"
        )
    for kind, words in _WORDS.items():
        if spans := holding(kind):
            findings.notes.append(f"runs end in {words} for {_span(frame, spans)}")
    if check.neutral:
        findings.notes.append(
            f"at {frame.stretch(np.array(check.neutral))} runs stay on cycles that neither attract "
            "nor repel, as with a conserved quantity; they are not isolated, and are left out"
        )
    doubt(
        holding("equilibrium"), "runs come to rest at an equilibrium that is on no branch, for {}"
    )
    # At the very end of a range, such as a rate of zero, a model is often degenerate.
    blank = [(a, b) for a, b, place in territories if _is_blank(place) and 0 < place.share < 1]
    doubt(
        [] if check.neutral else blank,
        "the diagram has nothing stable for {}, but runs stay bounded there without settling; "
        "an attractor is missing (see attractor)",
    )


def report_line(check: Check) -> None:
    """Say what the census of a plane's line leaves out."""
    kinds = {each.kind for place in check.places for each in place.found}
    if not kinds.isdisjoint(IRREGULAR):
        check.findings.notes.append(
            "the census leaves out tori and chaos, which runs reach in places"
        )
    if "cycle" in kinds or check.search.patience.cuts:
        check.findings.notes.append(
            "the census leaves out cycles of many spikes or doublings, which a diagram in one "
            "parameter samples"
        )
