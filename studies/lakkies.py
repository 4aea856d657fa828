"""Al Lakkies, Fakih, Georgescu and Halanay: a model of mutualism with two delays.

The references for roots are from mpmath with 30 digits, and for cycles from DDE-BIFTOOL.
"""

import numpy as np
import xarray as xr

import bifkit as bk
from studies.figures import one_legend, panels, titled, unmarked
from studies.report import Report

MODEL = bk.example("lakkies")
TAU1 = 0.686756  # where the paper fixes the first delay


def steady_state() -> float:
    return float(bk.equilibria(MODEL).states[0, 0])


def linearisation() -> tuple[float, float, float]:
    """a11, b11 and c12: the derivatives by x1 now, x1 delayed and x2 delayed."""
    p, x = MODEL.parameters, steady_state()
    a, b = -p["mu"] * p["eta"] * x ** p["eta"], -p["nu"] * p["th"] * x ** p["th"]
    return a, b, x * p["g"] * p["dl"] / (p["dl"] + x) ** 2


def root(number: int, tau1: float, tau2: float) -> tuple[float, float]:
    """A characteristic root, counted from the right."""
    found = bk.equilibria(MODEL.with_parameters(tau1=tau1, tau2=tau2))
    return float(found.eigenvalues_real[0, number]), abs(float(found.eigenvalues_imag[0, number]))


def coefficients(report: Report) -> None:
    a, b, c = linearisation()
    report.claim("The equilibrium", "1.968822", steady_state(), 1.9688221998)
    report.claim("a11", "-2.071910590", a, -2.0719105887, rtol=1e-10)
    report.claim("b11", "-3.876260855", b, -3.8762608545, rtol=1e-10)
    report.claim("c12", "0.8841973232", c, 0.88419732328, rtol=1e-10)
    undelayed = [root(number, 0, 0)[0] for number in (0, 1)]
    report.claim(
        "The roots without delay, against a11 + b11 ± c12", "", undelayed, [a + b + c, a + b - c]
    )


def critical_delays(report: Report) -> None:
    first = bk.diagram(MODEL.with_parameters(tau2=0), {"tau1": (0, 2)}, cycles=False)
    hopf = bk.special_points(report.keep("tau1_scan", first)).iloc[0]
    report.claim("The critical τ1 at τ2 = 0", "0.686756", hopf.tau1, 0.68675614854)
    report.claim("Its frequency", "3.154486", hopf.frequency, 3.1544856661)
    report.claim("Its Lyapunov coefficient", "", hopf.lyapunov_coefficient, -0.14177786782)

    second = bk.diagram(MODEL.with_parameters(tau1=TAU1), {"tau2": (0, 3.5)}, cycles=False)
    table = bk.special_points(report.keep("tau2_scan", second)).sort_values("tau2")
    delays = table.tau2.to_numpy()
    report.claim(
        "At τ1 = 0.686756: the smallest critical τ2", "0.840857", delays[0], 0.55558733452,
        note="Eq. (3.7) has three positive roots, and the paper follows one. Stability is lost "
        "earlier, at ω = 3.408122, in a subcritical Hopf point.",
    )  # fmt: skip
    report.claim(
        "The second crossing", "0.840857", delays[1], 0.8408574174,
        note="Here the number of unstable roots goes from 2 to 4.",
    )  # fmt: skip
    report.claim("Its frequency", "2.87426", table.frequency.iloc[1], 2.8742599405)
    report.claim("The next crossing with that frequency", "3.02688", delays[4], 3.0268758838)
    report.claim("The crossings between those two", "", delays[2:4], [1.9918169877, 2.3991791108])
    rise = root(2, TAU1, delays[1] + 1e-5)[0] - root(2, TAU1, delays[1] - 1e-5)[0]
    report.claim(
        "Eq. (2.14): Re dλ/dτ2 at the second crossing", "-5.3967",
        rise / 2e-5, 5.4354014251, rtol=1e-5,
        note="The printed value is eq. (2.14) evaluated. Its denominator lacks "
        "−b11·exp(−λτ1) − c22·exp(−λτ2), and its numerator a factor a11 − λ.",
    )  # fmt: skip


def chart(report: Report) -> None:
    """The Hopf curves, over a sweep that counts the unstable roots by another method."""
    views = {"close_up": (0.4, 0.9)} if report.quick else {"chart": (0, 4), "close_up": (0.4, 0.9)}
    figure, axes = panels(1, len(views), 7.2, 4.7)
    results = {}
    for ax, (name, span) in zip(axes, views.items(), strict=True):
        cells = np.linspace(*span, report.size(700, 40))
        swept = bk.sweep(MODEL, {"tau1": cells, "tau2": cells})
        results[name] = bk.diagram(MODEL, {"tau1": span, "tau2": span}, cycles=False)
        bk.plot(report.keep(f"{name}_sweep", swept), ax, legend=False)
        bk.plot(report.keep(name, results[name]), ax, legend=False, labels=name == "close_up")
        ax.set_aspect("equal")
    axes[-1].plot(0.6, 0.7, "k*", markersize=7, label="the paper's simulation")
    titled(axes, ["the whole chart", "close-up of the stable region"][-len(axes) :])
    one_legend(figure, 3)
    report.show("chart", figure)

    table = bk.special_points(results["close_up"]).sort_values("tau1")
    double = table.query("type == 'HH'").tau1
    general = table.query("type == 'GH' and tau1 < 0.77 and tau2 < 0.77").tau1
    report.claim(
        "τ1 at the double Hopf points of the close-up", "", double, [0.62050826587, 0.76843388803]
    )
    report.claim(
        "τ1 at its generalized Hopf points with both delays below 0.77", "", general,
        [0.54548107006, 0.60214504154, 0.61131140162, 0.67266726775, 0.7466156651, 0.75727884483],
        note="The reference stops at 0.77. The figure has a mirror pair just beyond.",
    )  # fmt: skip
    if not report.quick:
        curves = results["chart"].isel(point=results["chart"].kind == "HB")
        report.claim("Hopf curves with both delays below 4", "", len(np.unique(curves.branch)), 13)
        report.claim("Double Hopf points on them", "", (curves.type == "HH").sum(), 10)


def _charted(chart: xr.Dataset, tau1: float, tau2: float) -> set[str]:
    """What the chart says may be reached there."""
    regime = chart.sel(regime_id=chart.regime.sel(tau1=tau1, tau2=tau2, method="nearest").item())
    counts = {"rest": ["stable"], "cycle": ["stable_cycles", "sampled_cycles"]}
    counts["neither"] = ["irregular"]
    return {word for word, names in counts.items() if any(regime.get(name, 0) for name in names)}


def regimes(report: Report) -> None:
    """Where the populations rest, cycle, or do neither, against runs at random delays."""
    if report.quick:
        return
    chart = report.keep("regimes", bk.diagram(MODEL, {"tau1": (0, 4), "tau2": (0, 4)}))
    points, agreed, rests = np.random.default_rng(0).uniform(0, 4, (30, 2)), [], []
    for tau1, tau2 in points:
        kind = bk.attractor(MODEL.with_parameters(tau1=tau1, tau2=tau2), [1.5, 2.5]).kind.item()
        word = {"equilibrium": "rest", "cycle": "cycle"}.get(kind, "neither")
        charted = _charted(chart, tau1, tau2)
        agreed.append(word in charted)
        rests.append((word == "rest") == ("rest" in charted))
    figure, (ax,) = panels(1, 1, 7.2, 9.0)
    bk.plot(chart, ax, legend=False, labels=False)
    ax.plot(*points[agreed].T, "k.", label=f"a run agrees ({sum(agreed)} of 30)")
    if not all(agreed):
        ax.plot(*points[np.logical_not(agreed)].T, "kx", label="a run reaches something else")
    ax.set_aspect("equal")
    one_legend(figure, 3)
    report.show("regimes", figure)
    report.claim("Runs, of 30, that rest if and only if the chart says so", "", sum(rests), 30)


def cycles(report: Report) -> None:
    if report.quick:
        return
    cases = {
        "tau1": (MODEL.with_parameters(tau2=0), (0.5, 1.2), 1.0, 2.8621094531),
        "tau2": (MODEL, (0.4, 0.9), 0.7, 2.0107008522),
    }
    figure, axes = panels(1, 2, 7.2, 4.0, sharey=True)
    for ax, (name, (model, span, mark, period)) in zip(axes, cases.items(), strict=True):
        result = report.keep(
            f"cycles_{name}", bk.diagram(model, {name: span}, marks={name: [mark]})
        )
        bk.plot(unmarked(result), ax, legend=False)
        ax.label_outer()
        stable = (result.type == "UZ") & (result.stability == "stable cycle")
        delays = tuple({**model.parameters, name: mark}[each] for each in ("tau1", "tau2"))
        report.claim(
            f"The period of the stable cycle at {delays}",
            "",
            result.period[stable],
            period,
            rtol=1e-7,
        )
    titled(axes, [r"$\tau_2 = 0$", r"$\tau_1 = 0.6$"])
    one_legend(figure, 4)
    report.show("cycles", figure)


def simulations(report: Report) -> None:
    """The paper stops at t = 10."""
    x = steady_state()
    times = np.linspace(0, 100, 10001)
    rest = report.keep("run_at_rest", bk.simulate(MODEL, [x, x], times[:1001]))
    run = report.keep("run", bk.simulate(MODEL, [x + 1e-4, x + 1e-4], times))
    figure, axes = panels(2, 2, 7.2, 5.6)
    for ax, part in zip(axes, (rest, run.sel(time=slice(0, 10)), run), strict=False):
        bk.plot(part, ax, legend=False)
    for ax in axes[:2]:
        ax.set_ylim(x - 4e-4, x + 4e-4)
        ax.ticklabel_format(useOffset=False)
    bk.plot(run, axes[3], x="x1", y="x2", legend=False)
    titled(axes, [
        "from the equilibrium", "from $10^{-4}$ above it",
        "the same run, to $t = 100$", "its phase plane",
    ])  # fmt: skip
    one_legend(figure, 4)
    report.show("simulations", figure)

    away: xr.DataArray = abs(run.states - x).max("state")
    early, late = (float(away.sel(time=slice(end - 2, end)).max()) for end in (10, 80))
    report.claim(
        "At (0.6, 0.7): the deviation near t = 10", "the solution stays close",
        early, 0.00028, holds=early < 1e-3, rtol=0.02,
    )  # fmt: skip
    rightmost = root(0, 0.6, 0.7)
    report.claim(
        "The rightmost root there (real and imaginary part)", "no visible growth up to t = 10",
        rightmost, [0.15385202705, 3.3346080144], holds=rightmost[0] < 0,
        note="The equilibrium is unstable. The deviation has almost tripled by t = 10.",
    )  # fmt: skip
    report.claim("The deviation near t = 80", "", late, 1.32, rtol=0.01)


PARTS = (coefficients, critical_delays, chart, regimes, cycles, simulations)
