"""Floquet multipliers of ODE cycles, as complex logarithms, without forming the monodromy matrix.

The variational equation is integrated by Radau IIA steps short enough for the stiffest rate. The
transfer matrices are multiplied in groups of bounded growth, the direction of the flow is divided
out, and periodic QR iteration gives the eigenvalues of the product.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from bifkit._systems import mesh
from bifkit._systems.derivatives import linearise
from bifkit._systems.frame import Frame
from bifkit._systems.spectra import balanced, generic, in_order

_STAGES = 5
_STEP_GROWTH, _GROUP_GROWTH = 1.5, 6.0  # in e-folds of the fastest rate
_MOST_STEPS, _MOST_GROUPS = 2000, 200
_SWEEPS = 3


@cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    series = np.zeros(_STAGES + 1)
    series[-2:] = -1, 1
    points = (np.sort(legendre.legroots(series).real) + 1) / 2
    powers = np.vander(points, _STAGES + 1, increasing=True)
    return points, powers[:, 1:] / np.arange(1, _STAGES + 1) @ np.linalg.inv(powers[:, :-1])


def _transfers(scaled: np.ndarray) -> np.ndarray:
    """One Radau step each, from h J at its stages [steps, stages, n, n]."""
    count, n = len(scaled), scaled.shape[-1]
    result, batch = np.empty((count, n, n)), max(1, 200_000 // (_STAGES * n) ** 2)
    for low in range(0, count, batch):
        part = scaled[low : low + batch].transpose(0, 2, 1, 3)
        matrix = np.eye(_STAGES * n) - (_radau()[1][:, None, :, None] * part[:, None]).reshape(
            len(part), _STAGES * n, -1
        )
        result[low : low + batch] = np.linalg.solve(matrix, np.tile(np.eye(n), (_STAGES, 1))[None])[
            :, -n:
        ]
    return result


def _within(owner: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each run of equal numbers."""
    index = np.arange(len(owner))
    return index - np.maximum.accumulate(np.where(np.diff(owner, prepend=-1) != 0, index, 0))


def log_multipliers(
    frame: Frame,
    nodes: np.ndarray,
    widths: np.ndarray,
    period: np.ndarray,
    p: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The nontrivial ones [rows, n - 1] (all n if forced), and the log of the trivial one.

    The latter should be 0. It is not where an orbit is so near a saddle that the direction of the
    flow is lost; the missing growth then belongs to the multiplier of the saddle's leading rates.
    """
    local, n = mesh.basis(nodes.shape[2] - 1), frame.size
    row, interval = np.nonzero(widths > 0)
    polynomials, durations = nodes[row, interval], widths[row, interval] * period[row]
    begins = mesh.edges(widths)[row, interval] * period[row]

    def jacobians(which: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, owner = (
            (local.at(shares) @ polynomials[which]).reshape(-1, 1, n),
            np.repeat(row[which], shares.shape[1]),
        )
        times = begins[which, None] + shares * durations[which, None]
        found = linearise(frame, v, p[owner], times.ravel())
        blocks = np.nan_to_num(balanced(found.blocks[:, 0], scale[owner]))
        return found.rate / scale[owner], blocks.reshape(len(which), -1, n, n)

    coarse = jacobians(np.arange(len(row)), np.tile([0.2, 0.8], (len(row), 1)))[1]
    growth = durations * np.sqrt(np.abs(coarse @ coarse).sum(axis=3).max(axis=(1, 2)))
    totals = np.bincount(row, growth)[row]
    cuts = np.ceil(growth / np.maximum(_STEP_GROWTH, totals / _MOST_STEPS)).astype(int).clip(1)
    step = np.repeat(np.arange(len(row)), cuts)
    nth, owner = _within(step), row[step]
    stages = jacobians(step, (nth[:, None] + _radau()[0]) / cuts[step, None])[1]
    transfers = _transfers(stages * (durations / cuts)[step, None, None, None])

    # Groups begin at mesh points, where the orbit is most accurate, unless an interval is stiff.
    stiff = growth[step] > _GROUP_GROWTH
    before = (np.cumsum(growth) - growth)[step] + stiff * nth * (growth / cuts)[step]
    before -= before[np.searchsorted(owner, owner)]
    level = np.floor(before / np.maximum(_GROUP_GROWTH, totals / _MOST_GROUPS)[step])
    opens = (np.diff(level, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0)
    group, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    blocks, place = transfers[firsts], _within(group)
    for k in range(1, place.max() + 1):
        chosen = np.flatnonzero(place == k)
        blocks[group[chosen]] = transfers[chosen] @ blocks[group[chosen]]
    owner = owner[firsts]
    trivial: np.ndarray = np.zeros(len(nodes))
    if not frame.field.forced:
        shares = (nth / cuts[step])[firsts, None]
        slopes = (local.at(shares, True) @ polynomials[step[firsts]])[:, 0] / scale[owner]
        flow = np.where(stiff[firsts, None], slopes, jacobians(step[firsts], shares)[0])
        bases = np.linalg.qr(flow[:, :, None] + 1e-300, "complete")[0]
        following = np.where(
            np.diff(owner, append=-1) == 0, np.arange(len(owner)) + 1, np.searchsorted(owner, owner)
        )
        blocks = bases[following].transpose(0, 2, 1) @ blocks @ bases
        trivial = np.bincount(owner, np.log(np.abs(blocks[:, 0, 0]) + 1e-300))
        blocks = blocks[:, 1:, 1:]
    values = in_order(_periodic_eigenvalues(blocks, owner, len(nodes)))
    for lost in np.flatnonzero(np.abs(trivial) > 1e-3) if n > 1 else ():
        longest = np.flatnonzero(row == lost)[durations[row == lost].argmax()]
        unstable = int((np.linalg.eigvals(coarse[longest, 0]).real > 0).sum())
        leading = np.clip(unstable - 1, 0, n - 2)
        if values[lost, leading].imag in (0, np.pi):
            values[lost, leading] += trivial[lost]
    return in_order(values), trivial


def _periodic_eigenvalues(blocks: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """The logarithms of the eigenvalues of each owner's product of blocks."""
    size, place = blocks.shape[-1], _within(owner)
    if size == 1:
        negative = np.bincount(owner, blocks[:, 0, 0] < 0) % 2
        return (
            np.bincount(owner, np.log(np.abs(blocks[:, 0, 0]) + 1e-300)) + 1j * np.pi * negative
        )[:, None]
    turns = [np.flatnonzero(place == k) for k in range(place.max() + 1)]
    basis = np.tile(np.linalg.qr(generic(size, size))[0], (count, 1, 1))
    for sweep in range(_SWEEPS):
        first, logs, shape = (
            basis.copy(),
            np.zeros((count, size)),
            np.tile(np.eye(size), (count, 1, 1)),
        )
        for turn in turns:
            who = owner[turn]
            basis[who], triangle = np.linalg.qr(blocks[turn] @ basis[who])
            if sweep == _SWEEPS - 1:
                # The product of the triangles is diag(exp(logs)) shape.
                diagonal = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) + 1e-200
                ratios = np.exp(np.minimum(logs[who, None, :] - logs[who, :, None], 60))
                shape[who] = np.clip(
                    (triangle * ratios / diagonal[:, :, None]) @ shape[who], -1e60, 1e60
                )
                logs[who] += np.log(diagonal)
    rotation, values = first.transpose(0, 2, 1) @ basis, np.empty((count, size), complex)
    splits = np.array(
        [np.abs(rotation[:, k:, :k]).max(axis=(1, 2)) < 1e-12 for k in range(1, size)]
    ).T
    for pattern in np.unique(splits, axis=0):
        who = np.flatnonzero((splits == pattern).all(axis=1))
        for part in np.split(np.arange(size), np.flatnonzero(pattern) + 1):
            block, own = np.ix_(who, part, part), logs[np.ix_(who, part)]
            top = own.max(axis=1, keepdims=True)
            found = np.linalg.eigvals(
                np.exp(own - top)[:, :, None] * shape[block] @ rotation[block]
            )
            values[np.ix_(who, part)] = logarithms(found) + top
    return values


def logarithms(multipliers: np.ndarray) -> np.ndarray:
    """Complex logarithms, with the argument +π for negative numbers."""
    angle = np.angle(multipliers)
    return np.log(np.abs(multipliers) + 1e-300) + 1j * np.where(angle == -np.pi, np.pi, angle)
