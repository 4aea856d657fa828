"""Figs. 4 to 6. The references are from SciPy's DOP853 at a tolerance of 1e-13, in logarithms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bifkit as bk
from studies.figures import one_legend, panels, titled
from studies.report import Report

MODEL = bk.example("song2025-asymmetric")


class Scenario(NamedTuple):
    b1: float
    c: float
    start: tuple[float, float]
    shown_until: float
    outcome: str  # as in the caption
    x_max: float  # reference, on the attractor


SCENARIOS = {
    "4a": Scenario(0.5, 0.192, (0.0724, 1e-4), 3000, "steady state", 1.3175620253),
    "4b": Scenario(0.50634, 0.192, (2, 2), 10000, "cycle", 1.7272405951),
    "4c": Scenario(0.53187, 0.192, (0.02, 0.9), 10000, "cycle", 0.612184951),
    "4d": Scenario(0.53188, 0.192, (0.02, 0.9), 10000, "cycle", 1.6301503219),
    "4e": Scenario(0.50634, 0.192, (0.074, 1e-4), 12000, "cycle", 1.7272405951),
    "5a": Scenario(0.5, 0.192, (0.0296, 0.002), 3000, "extinction", 0),
    "5b": Scenario(0.55, 0.15, (10, 1.56643), 4000, "steady state", 1.006150896),
    "5c": Scenario(0.5, 0.192, (5, 1.99), 2500, "cycle", 1.7440726058),
    "5d": Scenario(0.5679, 0.15, (2, 2), 12000, "steady state", 0.94066396883),
    "5e": Scenario(0.5708, 0.15, (0.0515, 1.5185), 12000, "steady state", 0.93012997964),
    "5f": Scenario(0.67, 0.192, (0.04, 0.008), 16000, "extinction", 0),
}


def outcome(settled: xr.Dataset) -> str:
    if settled.kind != "equilibrium":
        return str(settled.kind.item())
    return "steady state" if settled.states_max.max() > 1e-6 else "extinction"


def figures_4_and_5(report: Report) -> None:
    runs, episodes, peaks = {}, {}, []
    for name, case in SCENARIOS.items():
        model = MODEL.with_parameters(b1=case.b1, c=case.c)
        run = bk.simulate(model, case.start, np.linspace(0, case.shown_until, 6001))
        runs[name], episodes[name] = report.keep(f"fig{name}", run), bk.transients(model, run)
        if not report.quick:
            settled = bk.attractor(model, case.start)
            peaks.append(settled.states_max[0])
            report.claim(f"Fig. {name}: the outcome", case.outcome, outcome(settled), case.outcome)
    if not report.quick:
        wanted = [case.x_max for case in SCENARIOS.values()]
        report.claim("The largest x on those attractors", "", peaks, wanted, rtol=0, atol=1e-6)
    pd.concat(episodes, names=["panel"]).to_csv(report.folder / "transients.csv")

    for number in "45":
        cases = {name: case for name, case in SCENARIOS.items() if name[0] == number}
        figure, axes = panels(len(cases), 1, 7.2, 1.45 * len(cases) + 0.7)
        for ax, name in zip(axes, cases, strict=True):
            bk.plot(runs[name], ax, legend=False)
            bk.plot(episodes[name], ax, legend=False)
            top = 1.1 * float(runs[name].states.sel(time=slice(20 * (name != "5a"), None)).max())
            ax.set(ylim=(-0.04 * top, top), xlabel="time" if ax is axes[-1] else "")
        titled(axes, [f"$b_1 = {c.b1}$, $c = {c.c}$, from {c.start}" for c in cases.values()])
        one_legend(figure, 6)
        report.show(f"fig{number}", figure)
    durations(report, runs, episodes)


def durations(
    report: Report, runs: dict[str, xr.Dataset], episodes: dict[str, pd.DataFrame]
) -> None:
    """A stay is the time within 10% of a place. The paper's times are read from its plots."""
    for name, printed, wanted in (("4a", "about 1500", 1616.873), ("4e", "about 1000", 1168.486)):
        saddle = episodes[name][["x", "y"]].to_numpy()[0]
        low = runs[name].time[(runs[name].states < 2 * saddle).all("state")]
        end = low[low < 2000][-1]
        report.claim(
            f"Fig. {name}: the time until a density is twice the saddle's",
            printed, end, wanted, rtol=2e-3
        )  # fmt: skip
    for name, kind, printed, wanted in (
        ("4a", "saddle", "", 702.55968671),
        ("4b", "fold ghost", "about 6000", 6456.2545755),
        ("4e", "fold ghost", "about 6000", 6469.119887),
        ("5a", "saddle", "", 731.44075634),
        ("5b", "saddle", "", 232.40066607),
        ("5c", "saddle", "", 172.99402045),
        ("5d", "fold ghost", "", 6670.2501378),
    ):
        stay = episodes[name][episodes[name].kind == kind].duration.iloc[0]
        report.claim(f"Fig. {name}: the stay at the {kind}", printed, stay, wanted, rtol=1e-3)

    x, y = runs["4d"].states.transpose("state", "time")
    switch = float(x.time[x > y][0])
    report.claim(
        "Fig. 4d: the time until x takes over",
        "about 5200",
        switch,
        5246.698,
        rtol=1e-3,
        note="Printed as 4000 and then 1200.",
    )
    found = bk.equilibria(MODEL.with_parameters(b1=SCENARIOS["4d"].b1))
    focus = abs(found.states - SCENARIOS["4d"].start).sum("state").argmin("point")
    growth = float(found.eigenvalues_real[focus, 0])
    report.claim(
        "Fig. 4d: the growth rate of the first oscillations", "they are damped",
        growth, 0.0011802318916, holds=growth < 0,
        note="The start lies beside an unstable focus, so they grow.",
    )  # fmt: skip


def figure_6(report: Report) -> None:
    """One cycle, from the moment when both species begin to grow."""
    settled = report.keep("fig6_attractor", bk.attractor(MODEL, (0.1, 0.5)))
    report.claim("Fig. 6: the period", "", settled.period, 368.42900718, rtol=1e-7)
    start = settled.orbit.values[settled.orbit.sel(state="y").values.argmin()]
    run = report.keep(
        "fig6", bk.simulate(MODEL, start, np.linspace(0, float(settled.period), 2000))
    )
    p, (x, y) = MODEL.parameters, run.states.transpose("state", "time").values

    figure, axes = panels(3, 1, 7.2, 6.6, sharex=True)
    bk.plot(run, axes[0], legend=False)
    turns = []
    for ax, own, partner in ((axes[1], x, y), (axes[2], y, x)):
        benefit = p["b1"] * partner / (p["h"] + partner)
        cost = p["c"] * partner / (p["h"] + own)
        for_benefits, for_resources = benefit * p["a"] * own, p["r"] * p["a"] * own
        negative = cost + for_benefits + for_resources + p["d"] - p["r"]
        ax.plot(run.time, benefit, "k:", label="benefits")
        ax.plot(run.time, negative, "k-", label="all negative effects")
        ax.plot(run.time, cost, c="#E69F00", label="costs")
        ax.plot(
            run.time,
            cost + for_benefits,
            "--",
            c="#CC79A7",
            label="costs + competition for benefits",
        )
        ax.plot(
            run.time,
            cost + for_resources,
            "-.",
            c="#009E73",
            label="costs + competition for resources",
        )
        ax.set(xlabel="time", ylabel="per capita effect")
        turns += list(run.time.values[1:][np.diff(benefit > negative)])
    # The paper's T1 to T5, between which neither species changes its direction
    end = float(settled.period)
    moments = [0, *sorted(time for time in turns if 0.05 < time / end < 0.95), end]
    top = axes[0].secondary_xaxis("top")
    top.set_xticks(moments, [f"$T_{k + 1}$" for k in range(len(moments))])
    for ax in axes:
        ax.label_outer()
        for time in moments:
            ax.axvline(time, color="0.8", linewidth=0.7, zorder=0)
    titled(axes, ["densities", "effects on species 1", "effects on species 2"])
    one_legend(figure, 4)
    report.show("fig6", figure)
