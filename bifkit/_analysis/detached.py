"""Cycles that no known bifurcation leads to, from runs in time at fixed parameters."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bifkit._analysis.equilibrium_search import at_shares, shares
from bifkit._analysis.findings import Findings
from bifkit._engine.marks import crossings
from bifkit._engine.rows import Rows
from bifkit._integrate.flow import flow
from bifkit._systems import spectra
from bifkit._systems.cycle import Cycles
from bifkit._systems.frame import Frame, inward, outward
from bifkit._systems.loops import Loop, Track, cycle_near, loops, sampled
from bifkit._systems.normal_forms import Germ
from bifkit._systems.roots import find_roots, scattered

_STEPS = 1000
_MOST_EQUILIBRIA = 12


def run(
    frame: Frame, v: np.ndarray, p: np.ndarray, sign: float = 1.0, steps: int = _STEPS
) -> Track | None:
    """A rough trajectory from the state v, forward or backward. None if it escapes."""
    field, low, high = frame.field, *outward(frame.walls, frame.log)
    duration = 60 * field.period_value(p) if field.forced else sign * 1e30
    u = outward(v, frame.log)
    scale = np.where(frame.log, u, frame.sizes(v))
    escape = 1e8 if frame.log.any() else 100 * ((high - low) / scale).max()
    path = flow(
        field, p, u, duration, log=frame.invariant | frame.log, scale=scale, tolerance=1e-6,
        max_steps=steps * (1 + 4 * field.forced), escape=escape,
    )  # fmt: skip
    if path.stop not in ("done", "steps") or len(path.pieces) < 4:
        return None
    return Track(path.times[:: int(sign)], path.at)


def _places(findings: Findings, count: int) -> np.ndarray:
    """Slices of the range, and one in each stretch between special points that has none."""
    frame, unit = findings.frame, shares(count)
    cuts = [0.0, 1.0]
    for branch in findings.branches:
        cuts += [frame.unit(branch.rows.x[row, :1])[0] for row, _ in branch.points()]
    ends = np.unique(cuts)
    empty = (np.diff(np.searchsorted(unit, ends)) == 0) & (np.diff(ends) > 1e-4)
    widest = np.argsort(-np.diff(ends)[empty])[: 2 * count]
    return np.concatenate([unit, (0.47 * ends[1:] + 0.53 * ends[:-1])[empty][widest], [0.0, 1.0]])


def _beside(germ: Germ, roots: np.ndarray, sign: float) -> Iterator[np.ndarray]:
    """States from which a run leaves one equilibrium, forward or backward in time."""
    frame, v, sizes = germ.frame, germ.v[0], germ.sizes[0]
    root, nudge = roots[0 if sign > 0 else -1], 1e-2 * np.abs(spectra.generic(frame.size))
    if not sign * root.real > 0:
        return
    populations = frame.invariant & ~frame.log
    vector = spectra.null_vectors(germ.linear.matrix(root), germ.sizes)[0][0] / sizes
    # With the nudge, the run can leave a subspace that symmetry would keep it in.
    offset = 1e-2 * ((vector / vector[np.abs(vector).argmax()]).real + nudge) * sizes
    for start in (v + offset, v - offset)[: 1 if root.imag else 2]:
        yield np.where(populations & (start < 0) & (frame.walls[0] == 0), 0.0, start)
    # A cycle of the populations that are present attracts only while the others stay absent.
    absent = populations & (v == 0)
    if absent.any() and ((roots.real > 0) & (roots.imag > 0)).any():
        yield v + nudge * sizes * ~absent


def _starts(findings: Findings, p: np.ndarray, seed: int) -> Iterator[tuple[np.ndarray, float]]:
    """States with the direction of time: beside equilibria, at the start, and across the box."""
    frame = findings.frame
    planar = frame.size == 2 and not (frame.field.delay_count or frame.field.forced)
    signs, seen = (1.0, -1.0) if planar else (1.0,), 0
    for branch in findings.of_kind("equilibrium"):
        located = crossings(branch, 0, frame.free_of(p)[0])[1]
        rows = located.rows[located.genuine]
        if not len(rows) or (seen := seen + len(rows)) > _MOST_EQUILIBRIA:
            continue
        germs, roots = branch.curve.germ(rows), branch.curve.spectrum(rows)[0]
        for k, sign in product(range(len(rows)), signs):
            yield from ((v, sign) for v in _beside(germs.at([k]), roots[k], sign))
    yield from product(scattered(frame, 9 if frame.field.forced else 5, seed)[:-1], signs)


def _constant_guesses(frame: Frame, p: np.ndarray) -> Iterator[tuple[Cycles, Rows]]:
    """Responses to forcing near the equilibria of the frozen system, which need not be stable."""
    period = frame.field.period_value(p)
    for u in outward(find_roots(frame, p, 1 / 16).v, frame.log)[:_MOST_EQUILIBRIA]:
        track = sampled(np.linspace(0, period, 20), np.tile(u, (20, 1)))
        if found := cycle_near(frame, track, Loop(0.0, period, 0.0), p):
            yield found


def _in_box(curve: Cycles, rows: Rows) -> bool:
    v = curve.to_base(curve.shape(rows).nodes[0]).reshape(-1, curve.frame.size)
    return bool((curve.base.margins(v, curve.parameters(rows)) > -1e-9).all(axis=1).any())


def _settled(
    frame: Frame, v: np.ndarray, p: np.ndarray, sign: float
) -> tuple[Track | None, list[Loop]]:
    """A run and the loops at its end. Beyond the plane, one that has not closed gets more time."""
    track = run(frame, v, p, sign)
    candidates = [] if track is None else loops(frame, track, p, sign < 0)
    if _is_restless(frame, track) and not any(loop.miss < 1e-3 for loop in candidates):
        track = run(frame, v, p, sign, 8 * _STEPS)
        candidates = [] if track is None else loops(frame, track, p)
    return track, candidates


def _mark(frame: Frame, track: Track, loop: Loop) -> np.ndarray:
    times = np.linspace(loop.begin, loop.end, 64, endpoint=False)
    states = frame.warped(inward(track.at(times), frame.log))
    return np.hstack([np.log(loop.end - loop.begin), states.mean(axis=0), states.std(axis=0)])


def detached_cycles(findings: Findings, count: int) -> Iterator[tuple[Cycles, Rows]]:
    """Attracting cycles (in the plane, repelling ones too) at about `count` parameter values.

    Unstable cycles within chaos are endless, and are not taken.
    """
    frame, restless = findings.frame, []
    for seed, p in enumerate(at_shares(frame, _places(findings, count))):
        tried: list[np.ndarray] = []
        for v, sign in _starts(findings, p, seed):
            track, candidates = _settled(frame, v, p, sign)
            if track is None:
                continue
            if not candidates and _is_restless(frame, track):
                restless.append(p)
            for loop in candidates:
                mark = _mark(frame, track, loop)
                if any(np.abs(mark - other).max() < 3e-3 for other in tried):
                    break
                tried.append(mark)
                found = cycle_near(frame, track, loop, p)
                if not (found and _in_box(*found)):
                    continue
                absent = (frame.invariant & ~frame.log & (v == 0)).sum()
                if sign < 0 or (found[0].measure(found[1]).signs > 0).sum() <= absent:
                    yield found
                    break
        if frame.field.forced:
            yield from (found for found in _constant_guesses(frame, p) if _in_box(*found))
    if restless:
        findings.notes.append(
            f"at {frame.place(restless[0])} a trajectory settled on neither an equilibrium nor a "
            "cycle; tori and chaos are not drawn (see attractor)"
        )


def _is_restless(frame: Frame, track: Track | None) -> bool:
    """Whether a track, not in a plane, still goes back and forth at its end as widely as before."""
    if track is None or frame.size + frame.field.delay_count + frame.field.forced <= 2:
        return False
    v = frame.warped(inward(track.at(track.times[len(track.times) // 2 :]), frame.log))
    early, late = np.array_split(v, 2)
    extent = np.ptp(late, axis=0).max()
    return bool(
        extent > max(1e-2, 0.7 * np.ptp(early, axis=0).max())
        and np.abs(np.diff(late, axis=0)).sum(axis=0).max() > 1.5 * extent
    )
