"""Díaz-Marín, Osuna and Villavicencio-Pulido: an almost periodic model of mutualism.

The references are from SciPy's DOP853 and LSODA at a tolerance of 1e-12, in logarithms.
"""

import numpy as np
import xarray as xr

import bifkit as bk
from studies.figures import one_legend, panels, titled, unmarked
from studies.report import Report

MODEL = bk.example("diaz-marin")
PERIODIC = MODEL.with_parameters(eta=2).replace(period=100)
STARTS = ((0.3, 0.01), (1.1, 0.1), (4.8, 0.5))
TIMES = np.linspace(0, 1000, 20001)
RATES = (0.2, 0.8, 1.8)


def theorem_2(report: Report) -> None:
    """Each product grows with the forcing u, and u comes as close as we like to ±(u1 + u2)."""
    p = MODEL.parameters
    u = (p["u1"] + p["u2"]) * np.linspace(-1, 1, 201)
    c1, c2, c3, c4, c5, c6 = (p[f"c{k}"] + u for k in range(1, 7))
    r1, r2 = p["r1"] * c1, p["r2"] * c2
    upper = max(r1 * p["alpha1"] * c3) * max(r2 * p["alpha2"] * c5)
    lower = min(r1 * p["a1"] * c4) * min(r2 * p["a2"] * c6)
    margins = [
        min(p["alpha1"] * c3 - p["k1"] * p["beta1"] * c1**2),
        min(p["alpha2"] * c5 - p["k2"] * p["beta2"] * c2**2),
    ]
    report.claim(
        "Theorem 2: the least values of αi − ki·βi", "not negative",
        margins, [0.01798479232, 0.00719888608], holds=min(margins) >= 0,
    )  # fmt: skip
    report.claim(
        "sup(r1α1)·sup(r2α2)", "0.00084093", upper, 0.0044173129728,
        note="The printed value is below the product of the two means, 0.001279.",
    )  # fmt: skip
    report.claim(
        "inf(r1a1)·inf(r2a2)", "0.0054487", lower, 1.40761728e-06,
        note="The printed value is above the product of the two means, 0.004850.",
    )  # fmt: skip
    report.claim(
        "Condition (ii) holds at these parameters", "yes", upper < lower, False,
        note="The condition is only sufficient: the attraction itself is confirmed below.",
    )  # fmt: skip


def figure_1(report: Report) -> None:
    runs = [bk.simulate(MODEL, start, TIMES) for start in STARTS]
    figure, axes = panels(3, 1, 7.2, 6.4)
    bk.plot(runs[0], axes[0], legend="right")
    for number, run in enumerate(runs, 1):
        report.keep(f"fig1_start{number}", run)
        for ax, state in zip(axes[1:], ("N1", "N2"), strict=True):
            bk.plot(
                run.sel(time=slice(0, 400)),
                ax,
                y=state,
                name=f"from {STARTS[number - 1]}",
                legend="right",
            )
    titled(axes, ["both species, from (0.3, 0.01)", "three starts", "three starts"])
    report.show("fig1", figure)

    last = runs[0].states[-1]
    report.claim("The state at t = 1000", "", last, [2.98064933839, 1.27039672439], rtol=1e-7)
    apart = max(abs(np.log(run.states / runs[0].states)).sel(time=500).max() for run in runs)
    report.claim(
        "Fig. 1: relative distance between the three solutions at t = 500", "they converge",
        apart, 9.32463937162e-07, holds=bool(apart < 1e-5), rtol=1e-2,
    )  # fmt: skip
    if not report.quick:
        settled = report.keep("attractor", bk.attractor(MODEL, STARTS[0]))
        report.claim("The attractor", "almost periodic", settled.kind, "almost periodic")
        report.claim(
            "Its Lyapunov exponents", "", settled.lyapunov_exponents,
            [-0.036935158843, -0.366499560848], rtol=1e-2,
            note="Averages over a finite time; the reference is over the whole torus.",
        )  # fmt: skip


def figure_2(report: Report) -> None:
    runs = {
        "almost periodic, η = √7": bk.simulate(MODEL, STARTS[0], TIMES),
        "periodic, η = 2": report.keep("fig2_periodic", bk.simulate(PERIODIC, STARTS[0], TIMES)),
    }
    figure, axes = panels(2, 1, 7.2, 4.8, sharex=True)
    for ax, state in zip(axes, ("N1", "N2"), strict=True):
        for name, run in runs.items():
            bk.plot(run, ax, y=state, name=name, legend=False)
        ax.label_outer()
    titled(axes, ["species 1", "species 2"])
    one_legend(figure, 2)
    report.show("fig2", figure)
    last = runs["periodic, η = 2"].states[-1]
    report.claim(
        "With η = 2, the state at t = 1000", "", last, [1.83279929788, 1.25254648037], rtol=1e-7
    )


def figure_3(report: Report) -> None:
    times = np.linspace(0, 1000, 100001)  # the highest peak is very narrow
    runs = [bk.simulate(MODEL.with_parameters(r2=r2), STARTS[0], times) for r2 in RATES]
    figure, axes = panels(2, 1, 7.2, 4.8, sharex=True)
    for ax, r2, run in zip(axes, RATES[1:], runs[1:], strict=True):
        bk.plot(report.keep(f"fig3_r2_{r2}", run), ax, legend=False)
        ax.set(yscale="log", ylim=(0.005, 2000))
        ax.label_outer()
    titled(axes, [f"$r_2 = {r2}$" for r2 in RATES[1:]])
    one_legend(figure, 2)
    report.show("fig3", figure)
    peaks = xr.concat([run.states.max("time") for run in runs], "r2")
    wanted = {"N1": [11.674038, 15.802026, 677.63797], "N2": [2.2655883, 7.9147378, 464.24530]}
    for state, reference in wanted.items():
        own = peaks.sel(state=state)
        report.claim(
            f"Fig. 3: the peak of {state} up to t = 1000, for r2 = 0.2, 0.8, 1.8", "it rises",
            own, reference, holds=bool((own.diff("r2") > 0).all()), rtol=1e-3,
        )  # fmt: skip


def periodic_response(report: Report) -> None:
    """With η = 2 the response has the period of the forcing, and can be continued."""
    result = bk.diagram(PERIODIC, {"r2": (0.1, 2)}, marks={"r2": RATES})
    report.keep("response", result)
    figure, axes = panels(1, 3, 7.2, 3.0)
    bk.plot(unmarked(result), axes[0], y="N1", legend=False)
    bk.plot(unmarked(result), axes[1], y="N2", legend=False)
    bk.plot(bk.point(result, "UZ3"), axes[2], x="time", legend="right")
    titled(axes, ["extremes of species 1", "extremes of species 2", "the orbit at $r_2 = 1.8$"])
    report.show("response", figure)

    marked = result.isel(point=result.type == "UZ")
    marked = marked.sortby(marked.parameters.sel(parameter="r2"))
    words = "With η = 2 and r2 = 0.2, 0.8, 1.8: "
    report.claim(
        words + "the peak of N1", "", marked.states_max.sel(state="N1"),
        [6.2364686383, 7.8629519471, 11.3158998355], rtol=1e-6,
    )  # fmt: skip
    report.claim(
        words + "the largest Floquet exponent", "", marked.log_multipliers[:, 0] / 100,
        [-0.0369243289988, -0.121566273867, -0.187611700766], rtol=1e-6,
    )  # fmt: skip
    report.claim(
        "The response is stable for r2 from 0.1 to 2", "", (result.unstable == 0).all(), True
    )


PARTS = (theorem_2, figure_1, figure_2, figure_3, periodic_response)
