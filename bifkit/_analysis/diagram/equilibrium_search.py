"""All branches of equilibria in a range of one parameter."""

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._curves.maps.orbits import equilibria_of
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._curves.steady.multiple_points import beside, blurred, multiple_points, rays
from bifkit._dynamics.roots import (
    Roots,
    all_roots,
    converge,
    distinct,
    find_roots,
    scattered,
    start_count,
)
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows, concatenate
from bifkit._remarks import Doubt, End

MOST_BRANCHES = 100
_MOST_TIPS = 4  # far ends of the branches of multiple points, at which to search again


def shares(count: int) -> np.ndarray:
    """Places spread over (0, 1), none of them round, since round values tend to be special."""
    return (np.arange(count) + 0.5 + 0.1 * np.sin(1.0 + 2.4 * np.arange(count))) / count


def _seeds(curve: Equilibria, effort: float) -> tuple[Rows, Roots]:
    """Solutions from slices of the range, then from starts whose parameter is free to move, which
    reach isolas between the slices. Also the roots through which no single branch passes."""
    space = curve.space
    unit = np.concatenate([[0.0, 1.0], shares(space.options.slices)])
    count = start_count(space, effort)
    anywhere = space.at_shares(np.random.default_rng(1).random(count))
    sliced = find_roots(space, space.at_shares(unit), effort / 4)
    loose = distinct(
        space, converge(space, scattered(space, count, len(unit)), anywhere, loose=True), 400
    )
    roots = Roots(*(np.concatenate(pair) for pair in zip(sliced, loose, strict=True)))
    rows = curve.starts(roots.v, roots.p)
    place = space.unit(space.free_of(roots.p))[:, 0]
    interior = (place > 1e-6) & (place < 1 - 1e-6)
    with np.errstate(invalid="ignore"):
        slope = np.abs(rows.tangent[:, 0]) / space.widths[:1]
        # At the very end of a range, such as a rate of zero, equilibria often fill a line.
        usable = rows.solved & curve.inside(rows) & (interior | (slope > 1e-4) & ~roots.degenerate)
    order = np.flatnonzero(usable)[np.argsort((slope < 1e-2)[usable], kind="stable")]
    return rows[order], Roots(*(each[interior & ~rows.solved] for each in roots))


def _solutions(curve: Equilibria, v: np.ndarray, p: np.ndarray) -> Rows:
    """The solutions in the box that starts reach when their parameter is free to move."""
    near = distinct(curve.space, converge(curve.space, v, p, loose=True))
    rows = curve.starts(near.v, near.p)
    return rows[rows.solved & curve.inside(rows)]


def seeds_around(
    curve: Equilibria, v: np.ndarray, reach: float, p: np.ndarray | None = None
) -> Rows:
    """Solutions near the state v: beside the parameters p, or anywhere in the range."""
    space, random = curve.space, np.random.default_rng(2)
    offsets = (
        reach * random.normal(size=(32, 1 + space.size)) * 10 ** random.uniform(-1, 0, (32, 1))
    )
    unit = shares(32) if p is None else space.unit(space.free_of(p)) + offsets[:, 0]
    starts = v + offsets[:, 1:] * space.sizes(v)
    starts[::3] = np.where(space.populations & (v == 0), 0.0, starts[::3])
    rows = _solutions(curve, starts, space.at_shares(unit.clip(0, 1)))
    offsets = space.apart(curve.state(rows), v)
    return rows[np.abs(offsets / space.sizes(v)).max(axis=1) < 5 * reach]


def _onward_seeds(curve: Equilibria, branch: Branch) -> list[Rows]:
    """Solutions on the branches that cross this one, and beyond the places where it stalls."""
    rows = branch.rows
    seeds = [curve.crossing_starts(rows[row]) for row, _ in branch.points("BP")]
    for end, row in zip(branch.ends, (0, len(rows) - 1), strict=True):
        if end in (End.STALLED, End.KINK):
            v, p = curve.state(rows[row])[0], curve.parameters(rows[row])[0]
            seeds.append(seeds_around(curve, v, 4e-3, p))
    return [each[curve.inside(each)] for each in seeds if len(each)]


def follow_seeds(builder: DiagramBuilder, seeds: Rows, degenerate: bool = False) -> None:
    """Follow the branch through every seed that lies on none so far, and those that cross it.

    In a `degenerate` model, one branch with a zero eigenvalue throughout stands for a continuum."""
    curve, points = equilibria_of(builder.space), multiple_points(builder.of_kind("equilibrium"))
    # Ill-conditioned seeds come last, when the multiple points that explain them are known.
    seeds = seeds[np.argsort(blurred(curve, seeds), kind="stable")]
    while len(seeds):
        if len(builder.of_kind(curve.kind)) >= MOST_BRANCHES:
            advice = "; give a smaller domain"
            builder.say(
                Doubt.TOO_MANY(count=MOST_BRANCHES, what="branches of equilibria", advice=advice)
            )
            break
        builder.begin("the branch of equilibria through", curve.parameters(seeds[[0]])[0])
        branch, seeds = curve.follow(seeds[[0]]), seeds[1:]
        if len(seeds):
            seeds = seeds[passes(curve, branch.rows, curve.signature(seeds)) < 0]
        if len(branch.rows) < 2 and End.STALLED not in branch.ends:
            continue
        builder.add(branch)
        flat = ((branch.rows.signs == 0) & (branch.rows.spectrum.imag == 0)).any(axis=1)
        if degenerate and flat.mean() > 0.9:
            break
        onward = _onward_seeds(curve, branch)
        seeds = concatenate([seeds, *(new[~builder.known(curve, new)] for new in onward)])
        if points := points + multiple_points([branch]):
            seeds = seeds[(beside(curve, seeds.x, points) < 0) | ~blurred(curve, seeds)]
    if points:
        _without_blur(builder, curve, points)


def _without_blur(
    builder: DiagramBuilder, curve: Equilibria, points: list[tuple[Branch, int]]
) -> None:
    """A branch may have left the blur of a multiple point along one that is known already."""
    parts = [(each, rays(each, points)) for each in builder.of_kind(curve.kind)]
    parts = [(branch, own) for branch, own in parts if len(own) != 1 or own[0] is not branch]
    builder.remove([branch for branch, _ in parts])
    for ray in (ray for _, own in parts for ray in own):
        if not builder.known(curve, ray.rows[len(ray.rows) // 2])[0]:
            builder.add(ray)


def _between_rays(builder: DiagramBuilder, curve: Equilibria) -> None:
    """The branches of a multiple point are many and alike, so search until no more are found."""
    space, found = builder.space, builder.of_kind(curve.kind)
    tips = [
        each.rows.x[-1 + k, 0] for each in found for k in (0, 1) if each.ends[k] == End.BRANCH_POINT
    ]
    for unit in np.unique(space.unit(np.array(tips)[:, None]).round(3))[:_MOST_TIPS]:
        roots = all_roots(space, space.at_shares(np.clip([unit], 0.02, 0.98))[0])[0]
        seeds = curve.starts(roots.v, roots.p)
        seeds = seeds[seeds.solved & ~blurred(curve, seeds)]
        if len(seeds := seeds[~builder.known(curve, seeds)]):
            follow_seeds(builder, seeds)


def find_equilibria(
    builder: DiagramBuilder, effort: float = 1.0, near: np.ndarray | None = None
) -> None:
    """All branches. The rows of `near` are further starts: the free parameter, and the states."""
    space, curve = builder.space, equilibria_of(builder.space)
    seeds, singular = _seeds(curve, effort)
    if near is not None and len(near):
        given = _solutions(curve, near[:, 1:], space.parameters(space.values, near[:, :1]))
        seeds = concatenate([seeds, given])
    follow_seeds(builder, seeds, len(singular.v) > 5)
    _between_rays(builder, curve)
    x = np.hstack([space.free_of(singular.p), singular.v])
    apart = beside(curve, x, multiple_points(builder.of_kind(curve.kind))) < 0
    marks, singular = curve.signature_of(x[apart]), Roots(*(each[apart] for each in singular))
    for branch in builder.of_kind(curve.kind):
        apart = np.abs(marks[:, None] - curve.signature(branch.rows)).max(axis=2).min(axis=1) > 0.02
        marks, singular = marks[apart], Roots(*(each[apart] for each in singular))
    if len(singular.v):
        builder.say(Doubt.NOT_ISOLATED(singular.p, place=space.stretch(singular.p)))
