"""Moore, Catella and Abbott (2018): mutualism with θ-logistic density dependence.

The references are closed forms, and roots found by bisection with 60 digits.
"""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

import bifkit as bk
from studies.figures import framed, one_legend, panels, starts, titled
from studies.report import Report

MODEL = bk.example("moore2018")
R, ALPHA = MODEL.parameters["r"], MODEL.parameters["alpha"]
PAPER_GRID = np.logspace(-2, 2, 55)
PLANE = {"theta": (0.01, 100), "beta": (0.01, 100)}


def fold_beta(theta: np.ndarray) -> np.ndarray:
    """Where r − αN^θ + βN has a double root. The curve ends at θ = 1, up to rounding."""
    return ALPHA * theta * (ALPHA * abs(1 - theta) / R) ** ((1 - theta) / theta)


def densities(model: bk.Model, **values: float) -> np.ndarray:
    """N1 at each interior equilibrium, in rising order."""
    return np.sort(bk.equilibria(model.with_parameters(**values)).states.sel(state="N1"))


def figure_1(report: Report) -> None:
    figure, (ax,) = panels(1, 1, 4.6, 3.4)
    density = np.r_[0, np.geomspace(1e-9, 0.02, 100), np.linspace(0.02, 3, 600)]
    ax.plot(density, R - ALPHA * density[:, None] ** PAPER_GRID, color="0.85", linewidth=0.5)
    for theta, dashes in ((0.1, ":"), (1, "--"), (10, "-")):
        ax.plot(density, R - ALPHA * density**theta, "k", linestyle=dashes, label=f"θ = {theta}")
    ax.set(
        xlim=(0, 3), ylim=(-2, 4.2), xlabel="N", ylabel=r"per capita growth, $r - \alpha N^\theta$"
    )
    one_legend(figure, 3)
    report.show("fig1", figure)


def figure_2(report: Report) -> None:
    census = report.keep("paper_grid", bk.sweep(MODEL, {"theta": PAPER_GRID, "beta": PAPER_GRID}))
    count = (census.unstable >= 0).sum("equilibrium")
    report.claim(
        "Fig. 2: cells of the 55 × 55 grid with 0, 1 and 2 interior equilibria", "always 1 to 2",
        np.bincount(count.values.ravel()), [1362, 1517, 146], holds=bool(count.min() > 0),
        note="The figure's own legend has the region with none.",
    )  # fmt: skip
    report.claim(
        "For θ > 1, every cell has one interior equilibrium, and it is stable", "yes",
        ((count == 1) & (census.stable == 1)).sel(theta=slice(1.01, None)).all(), True,
    )  # fmt: skip

    model = (
        MODEL.replace(domain=dict.fromkeys(("N1", "N2"), (1e-3, 1e6))) if report.quick else MODEL
    )
    plane = report.keep("plane", bk.diagram(model, PLANE, cycles=False))
    folds = plane.parameters.isel(point=plane.kind == "LP")
    theta, beta = (folds.sel(parameter=name).values for name in PLANE)
    report.claim("β on the fold curve, against its closed form", "", beta, fold_beta(theta))
    report.claim(
        "The least θ with a stable equilibrium at β = 0.01", "", theta.min(), 0.19896928249
    )

    figure, (left, right) = panels(1, 2, 7.2, 4.1)
    bk.plot(plane, left, legend=False)
    samples = np.geomspace(0.2, 0.97, 12)
    left.plot(
        samples, fold_beta(samples), "o", c="k", mfc="white", ms=3.5, zorder=4, label="closed form"
    )
    branch = report.keep(
        "branch", bk.diagram(MODEL.with_parameters(theta=0.5), {"beta": (0.01, 1)}, cycles=False)
    )
    bk.plot(branch, right, legend=False)
    titled([left, right], ["interior equilibria", "the section θ = 0.5"])
    one_legend(figure, 3)
    report.show("fig2", figure)


def figure_3(report: Report) -> None:
    """The caption has no values. These are from the authors' code."""
    cases = [
        (4, 0, 0, 10), (4, 0.25, 0.045, 100), (4, 0.25, 0.025, 120),
        (4, 1, 3, 10), (4, 1, 1.15, 10), (9, 4, 100, 10),
    ]  # fmt: skip
    linear = MODEL.replace(log=[], domain=dict.fromkeys(("N1", "N2"), (0, 200)))
    figure, axes = panels(2, 3, 7.2, 5.7)
    for letter, ax, (r, theta, beta, side) in zip("abcdef", axes, cases, strict=True):
        model = linear.with_parameters(r=r, theta=theta, beta=beta)
        portrait = bk.basins(model, starts(("N1", "N2"), (side, side), report.size(300, 20)))
        bk.plot(report.keep(f"fig3{letter}", portrait), ax, legend=False)
        if theta:
            alone, words = (r / ALPHA) ** (1 / theta), "nullclines without mutualism"
            for line in (ax.axhline, ax.axvline):
                line(alone, color="0.6", linewidth=0.7, linestyle="--", zorder=1, label=words)
        framed(ax, (side, side))
    titled(axes, [f"θ = {t}, β = {b}" + f", r = {r}" * (r != R) for r, t, b, _ in cases])
    one_legend(figure, 3, places=False)
    report.show("fig3", figure)


def figure_4(report: Report) -> None:
    """Distances from the origin to the stable equilibrium, as maps instead of surfaces."""
    axis = np.logspace(-2, 2, report.size(400, 20))
    census = report.keep("fig4", bk.sweep(MODEL, {"theta": axis, "beta": axis}))
    stable = census.states.where(census.unstable == 0).min("equilibrium")
    together = np.hypot(stable.sel(state="N1"), stable.sel(state="N2"))
    alone = xr.ones_like(together) * np.sqrt(2) * (R / ALPHA) ** (1 / census.theta)
    figure, axes = panels(1, 3, 7.2, 3.6, sharey=True)
    for ax, distance, least, words in (
        (axes[0], alone, 1, "distance from the origin"),
        (axes[1], together, 1, "distance from the origin"),
        (axes[2], together - alone, 1e-5, "difference of the two"),
    ):
        mesh = ax.pcolormesh(axis, axis, distance.T, norm=LogNorm(least, 1e3), rasterized=True)
        figure.colorbar(mesh, location="bottom", extend="max", label=words, shrink=0.9)
        ax.set(
            xscale="log", yscale="log", xlabel="theta", ylabel="" if ax is not axes[0] else "beta"
        )
    titled(axes, ["no mutualism", "with mutualism", "the benefit"])
    figure.supxlabel("White: there is no stable equilibrium.", fontsize=8)
    report.show("fig4", figure)
    report.claim(
        "Fig. 4: mutualism raises every stable equilibrium",
        "yes",
        not (together < alone).any(),
        True,
    )


def statements(report: Report) -> None:
    report.claim(
        "Eq. (5): the equilibrium at θ = 1, β = 1.15", "7.346863",
        densities(MODEL, theta=1, beta=1.15), R / (ALPHA - 1.15),
        note="The printed value is eq. (5) evaluated. The linear system gives r/(α − β).",
    )  # fmt: skip
    found = densities(MODEL, theta=0.01, beta=1e-33)
    report.claim(
        "Very small θ: equilibria at θ = 0.01, β = 1e-33", "no stable one for any β > 0",
        found, [1.30984123702e30, 2.09637328657e32], holds=not found.size,
        note="True in the plotted window. For any θ < 1, one is stable below the fold.",
    )  # fmt: skip
    wide = MODEL.replace(domain=dict.fromkeys(("N1", "N2"), (1e-3, 1e200)))
    report.claim(
        "The equilibrium at θ = 1.01, β = 100", "",
        densities(wide, theta=1.01, beta=100), 7.88860905221e169,
        note="The paper's search up to 1e100 is enough on its grid, but not nearer to θ = 1.",
    )  # fmt: skip


def variant(rate: str, **parameters: float) -> bk.Model:
    """Two species with the per capita growth `rate`, in which i is a species and j its partner."""
    return bk.Model(
        {f"N{i}": f"N{i}*({rate.format(i=i, j=3 - i)})" for i in (1, 2)},
        parameters,
        domain=MODEL.domain,
        log=["N1", "N2", *parameters],
    )


def variants(report: Report) -> None:
    separate = variant("4 - N{i}^eta - N{i}^theta + beta*N{j}", eta=0.5, theta=1.01, beta=0.1)
    unequal = variant("4 - 2*N{i}^theta{i} + beta*N{j}", theta1=2, theta2=0.25, beta=0.1)
    saturating = variant("4 - 2*N{i}^theta + beta*N{j}/(1 + N{j})", theta=0.5, beta=1)
    saturating = saturating.replace(domain=dict.fromkeys(("N1", "N2"), (1e-3, 1e200)))

    found = densities(separate, beta=1.1)
    report.claim(
        "Separate births and deaths: equilibria at η = 0.5, θ = 1.01, β = 1.1",
        "always stable if an exponent exceeds 1",
        found, [46.9773760368, 645.994819232, 2721.37819617], holds=found.size == 1,
        note="A stable one always exists, but here there are two, with a saddle between.",
    )  # fmt: skip
    found = densities(unequal, theta2=0.75, beta=1)
    report.claim(
        "Unequal exponents: N1 at the equilibria for θ1 = 2, θ2 = 0.75, β = 1",
        "a single one is possible if either exponent exceeds 1",
        found, 2.04583408178, holds=found.size == 1,
        note="We take r = 4 and α = 2, as in the main model.",
    )  # fmt: skip
    report.claim(
        "The same for θ2 = 0.25, β = 0.1", "", densities(unequal), [1.71651270156, 1707.91695505],
        note="A single equilibrium is assured only if θ1·θ2 > 1. Otherwise there are two, or none.",
    )  # fmt: skip
    grid = dict.fromkeys(PLANE, PAPER_GRID[:: report.size(1, 6)])
    census = report.keep("saturating", bk.sweep(saturating, grid))
    report.claim(
        "Saturating benefit: every cell has a stable equilibrium", "yes",
        (census.stable == 1).all(), True,
        note="We did not have the supplement, so the form β·N/(1 + N) is assumed.",
    )  # fmt: skip
    report.claim("The one at θ = 0.5, β = 1", "", densities(saturating), 5.89255199435)
    if report.quick:
        return

    window = bk.diagram(separate, {"beta": (1.09, 1.115)}, cycles=False)
    folds = np.sort(bk.special_points(report.keep("separate_branch", window)).beta)
    report.claim(
        "Separate births and deaths: the folds in β", "", folds, [1.09899208528, 1.10713615412]
    )
    axis = np.logspace(-2, 2, 400)
    figure, axes = panels(2, 2, 7.2, 7.0)
    bk.plot(window, axes[1], legend=False)
    for ax, name, model, plane in (
        (axes[0], "separate", separate, ("theta", "eta")),
        (axes[2], "unequal", unequal, ("theta1", "theta2")),
    ):
        census = report.keep(name, bk.sweep(model, dict.fromkeys(plane, axis)))
        bk.plot(census, ax, legend=False, labels=False)
    axes[2].plot(axis, 1 / axis, "k:", label=r"$\theta_1 \theta_2 = 1$")
    branch = report.keep(
        "saturating_branch", bk.diagram(saturating, {"beta": (0.01, 100)}, cycles=False)
    )
    bk.plot(branch, axes[3], legend=False)
    titled(axes, [
        "separate births and deaths, β = 0.1", "the same, at η = 0.5 and θ = 1.01",
        "unequal exponents, β = 0.1", "saturating benefit (form assumed), θ = 0.5",
    ])  # fmt: skip
    one_legend(figure, 3)
    report.show("variants", figure)


PARTS = (figure_1, figure_2, figure_3, figure_4, statements, variants)
