"""Find the special points of a branch, until every change of stability is explained."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Int, Int8

from bifkit._engine.curve import Branch, Cause, Curve
from bifkit._engine.jumps import changes, label_jumps
from bifkit._engine.locate import Located, locate, probe_between
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.scans import MARGIN, dips, mark_changes, sign_changes
from bifkit._engine.specials import SpecialTable
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Whole

_REFINEMENTS = 9
_PASSES = 8
# Of an exponent's size in the rows beside a located point. Below the first, a fold has found it.
# Below the second, it vanishes along with one that was found; and below the third, on its own.
_FOLDED, _WITH_CERTAIN, _VANISHED = 0.1, 1e-7, 1e-5


def find_events(branch: Branch) -> None:
    curve = branch.curve
    if branch.rows.spectrum is None:
        curve.measure(branch.rows)
    if branch.plain is not None:
        _find_in_each(branch, branch.plain.windows)
    elif branch.many and curve.free == 1 and not branch.rows.tests.size:
        _find_in_windows(branch)
    else:
        _find_all(branch)
    branch.rows.alone(False)


def _find_in_each(branch: Branch, windows: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """The rows' `windows` are numbered in order, and count as pieces. Returns the new rows'."""
    owners = np.empty(windows[-1] + 1, np.int64)
    owners[windows], branch.rows.piece = branch.rows.piece, windows
    _find_all(branch)
    windows, branch.rows.piece = branch.rows.piece, owners[branch.rows.piece]
    return windows


def _find_in_windows(branch: Branch) -> None:
    """Most of a batch's rows are far from any event, and each insertion would copy them all."""
    curve, rows, marked = branch.curve, branch.rows, np.empty(len(branch.rows), bool)
    mark_changes(rows.signs, rows.tangent, 2 * curve.flat * curve.units[0], marked)
    marked[dips(rows.spectrum, rows.signs, rows)[0]] = True
    around = np.flatnonzero(marked)[:, None] + np.arange(-MARGIN, MARGIN + 1)
    marked[around.clip(0, len(rows) - 1)] = True
    near = np.flatnonzero(marked)
    if not near.size:
        return
    branch.rows = windows = rows[near]
    rows.drop("payload")  # the largest column, which only measuring needs
    begins = np.append(True, (np.diff(near) > 1) | ~windows.joined)
    numbers = _find_in_each(branch, np.cumsum(begins) - 1)
    inner = np.searchsorted(numbers, np.arange(np.count_nonzero(begins) + 1))
    old = np.array([near[begins], near[np.roll(begins, -1)] + 1])
    new = np.array([inner[:-1], inner[1:]])
    branch.rows = rows.alone().with_replaced(old, branch.rows, new, spent=True)


def _find_all(branch: Branch) -> None:
    curve = branch.curve
    curve.sharpen(branch.rows)
    branch.rows = _refined(curve, _clear_of_turns(branch.rows) if curve.free == 1 else branch.rows)
    if curve.free == 1:
        find_turns(branch, Cause.FOLD)
    for _ in range(_PASSES):
        if not _find_crossings(branch):
            break
    _find_test_zeros(branch)
    find_turns(branch, Cause.TURN)
    unexplained = _changes(branch.rows)
    if curve.free == 1 and unexplained.size:
        label_jumps(branch, unexplained)
        unexplained = _changes(branch.rows)
    if unexplained.size:
        branch.unexplained.append(branch.rows[unexplained])


def _clear_of_turns(rows: Rows) -> Rows:
    """Without plain rows that fell almost on a turn, where an exponent's sign is rounding."""
    slope = rows.tangent[:, 0]
    across = (slope[:-2] * slope[2:] < 0).nonzero()[0] + 1
    near = np.abs(slope[across]) < 1e-2 * np.minimum(abs(slope[across - 1]), abs(slope[across + 1]))
    near &= (rows.piece[across - 1] == rows.piece[across + 1]) & (rows.tag[across] == UNTAGGED)
    return rows.without(across[near], spent=True) if near.any() else rows


def _slopes(curve: Curve, rows: Rows) -> np.ndarray:
    """The free parameters' scaled rates of change."""
    return rows.tangent[:, : curve.free] / curve.units


def _signs(values: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    return (values > noise).astype(np.int8) - (values < -noise)


def _refined(curve: Curve, rows: Rows) -> Rows:
    """Halve the steps in which an exponent or a test may have crossed zero and come back."""
    for _ in range(_REFINEMENTS):
        low, column = dips(rows.spectrum, rows.signs, rows)
        if low.size:
            near = column <= (rows.signs >= 0).any(axis=0).sum()
            # At a pitchfork's tip a real exponent only touches zero, and Newton's method fails.
            slopes = rows.tangent[:, : curve.free]
            tip = (slopes[low - 1] * slopes[low + 1] <= 0).all(axis=1) & slopes[low - 1].any(axis=1)
            low = low[near & ~(tip & (rows.spectrum[low, column].imag == 0))]
        if rows.tests.size:
            low = np.append(low, dips(rows.tests, _signs(rows.tests), rows)[0])
        if not low.size:
            break
        at = np.unique(np.concatenate([low - 1, low]))
        at = at[(rows.arc[at + 1] - rows.arc[at] > 0.25 * curve.stencil) & curve.resolves(rows, at)]
        if not at.size:
            break
        found = probe_between(curve, rows, at, np.full(at.size, 0.5))
        if not found.solved.any():
            break
        rows = rows.with_inserted(at[found.solved], curve.measure(found[found.solved]), True)
    return rows


@rowwise()
def _onto_axis(
    roots: Complex[Array, " root"],
    signs: Int8[Array, " root"],
    at: Int[Array, ""],
    column: Int[Array, ""],
    beside: Complex[Array, "row known"],
    crossing: Whole,
    fold: Whole,
) -> tuple[Int8[Any, " root"], Int[Any, ""], Bool[Any, ""]]:
    """Of a point between the rows `at` and the next: its signs, with 0 for the exponents that
    vanish there; the column of the critical one; and whether the point is no artefact."""
    sizes = xp.where(roots.real == roots.real, abs(roots.real), np.inf)
    critical = xp.where(crossing > 0, xp.minimum(column, signs.size - 1), xp.argmax(-sizes))
    known = xp.minimum(xp.where(crossing > 0, column, critical), beside.shape[1] - 1)
    swing, least = xp.fmax(*(abs(beside[at + k, known, 0]) for k in (0, 1))), sizes[critical]
    certain = (crossing > 0) | (fold > 0) & (least < _FOLDED * swing)
    level = xp.where(certain, xp.fmax(3 * least, _WITH_CERTAIN * swing), _VANISHED * swing)
    # At an artefact the spectrum is lost, or the exponent is no nearer to zero than beside it.
    lost, unknown = ((x != x).any() for x in (roots[0], beside[at, 0]))
    far = (crossing > 0) & (abs(roots[critical, 0]) > swing)
    return xp.where(sizes <= level, 0, signs), critical, (~lost | unknown) & ~far


def _record(
    branch: Branch, at: np.ndarray, located: Located, cause: Cause, column: np.ndarray
) -> None:
    """Name and insert located points."""
    curve, (found, error, genuine), crossing = branch.curve, located, cause is Cause.CROSSING
    if np.count_nonzero(genuine) < len(at):
        at, column, found, error = at[genuine], column[genuine], found[genuine], error[genuine]
    if not at.size:
        return
    own = curve.measure(found).spectrum, found.signs, at, column, branch.rows.spectrum
    found.signs, critical, sound = _onto_axis(*own, crossing, cause is Cause.FOLD)
    column = column if cause is Cause.TEST else critical
    if crossing:
        sound &= ~curve.misses(found, column)
    if np.count_nonzero(sound) < len(at):
        at, column, found, error = at[sound], column[sound], found[sound], error[sound]
    if not at.size:
        return
    if curve.free > 1:
        found.tests = curve.tests(found)
    if cause is Cause.TEST:
        found.tests[np.arange(len(found)), column] = 0.0
    specials = curve.name(found, cause, column)
    if isinstance(specials, SpecialTable):
        specials.errors = error
    else:
        for special, each in zip(specials, error, strict=True):
            special.error = each
    branch.add(at, found, specials, spent=True)


def find_turns(branch: Branch, cause: Cause) -> None:
    """Locate where a parameter turns back: the folds, or the other turns."""
    curve, rows = branch.curve, branch.rows
    noise = np.where(rows.tag == UNTAGGED, curve.flat, max(curve.flat, 1e-6))[:, None]
    slopes = _slopes(curve, rows)
    at, column = sign_changes(_signs(slopes, noise), rows)
    if not at.size:
        return
    singular = np.full(at.size, cause is Cause.TURN)
    if cause is Cause.FOLD:
        # A row that lies exactly on the fold has no parity of its own.
        on_axis = (rows.signs[at] == 0).any(axis=1) & (rows.piece[at - 1] == rows.piece[at])
        before = np.maximum(at - on_axis, 0)
        folding = curve.parity(rows[before]) != curve.parity(rows[at + 1])
        at, column, singular = at[folding], column[folding], singular[folding]
    elif curve.free > 1:
        singular = np.bincount(at)[at] > 1
    else:
        rippling = curve.rippling(rows, slopes)
        real = ~(rippling[at] & rippling[at + 1])
        at, column, singular = at[real], column[real], singular[real]
    if not at.size:
        return

    def slope(found: Rows, k: np.ndarray) -> np.ndarray:
        return found.tangent[np.arange(len(found)), column[k]]

    ends = rows.tangent[at, column], rows.tangent[at + 1, column]
    located = locate(curve, rows, at, slope, ends, singular)
    _record(branch, at, located, cause, column)


def _find_crossings(branch: Branch) -> bool:
    """Locate one crossing of the axis in each step that has any. Say whether any was found."""
    curve, rows = branch.curve, branch.rows
    at, column = sign_changes(rows.signs, rows)
    if not at.size:
        return False
    first = np.append(True, at[1:] != at[:-1])
    at, column = at[first], column[first]
    ends = rows.spectrum[at, column], rows.spectrum[at + 1, column]
    nearer = np.where(np.abs(ends[0].real) < np.abs(ends[1].real), *ends)

    def rate(found: Rows, k: np.ndarray) -> np.ndarray:
        spectrum = curve.spectrum(found)[0]
        own = spectrum[np.arange(len(found)), np.minimum(column[k], spectrum.shape[1] - 1)]
        own.real = curve.gauge(own.real)
        return own

    singular = nearer.imag == 0
    located = locate(curve, rows, at, rate, tuple(curve.gauge(np.real(ends))), singular)
    known = len(branch.specials)
    _record(branch, at, located, Cause.CROSSING, column)
    return len(branch.specials) > known


def _find_test_zeros(branch: Branch) -> None:
    curve, rows = branch.curve, branch.rows
    if not rows.tests.size:
        return
    # A test has no value at its pole, and may vanish close beside it.
    poles = (rows.tag != UNTAGGED) & np.isnan(rows.tests).any(axis=1)
    beside = np.flatnonzero((poles[1:] != poles[:-1]) & rows.joined)
    if beside.size:
        found = probe_between(curve, rows, beside, np.where(poles[beside], 0.02, 0.98))
        if found.solved.any():
            rows = rows.with_inserted(beside[found.solved], curve.measure(found[found.solved]))
            branch.rows = rows
    at, column = sign_changes(_signs(rows.tests), rows)
    resolved = curve.resolves(rows, at)
    at, column = at[resolved], column[resolved]
    if not at.size:
        return

    def test(found: Rows, k: np.ndarray) -> np.ndarray:
        return curve.measure(found).tests[np.arange(len(found)), column[k]]

    ends = rows.tests[at, column], rows.tests[at + 1, column]
    located = locate(curve, rows, at, test, ends, curve.singular_tests)
    _record(branch, at, located, Cause.TEST, column)


def _changes(rows: Rows) -> np.ndarray:
    """The steps over which stability changes with no point to say why."""
    return changes(rows, sign_changes(rows.signs, rows)[0])
