"""Osuna, Tapia-Santos and Villavicencio-Pulido (2025): Dulac functions for models of mutualism."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bifkit as bk
from studies.figures import framed, one_legend, panels, starts, titled
from studies.report import Report

EXAMPLES = tomllib.loads(Path(__file__).with_name("osuna2025_examples.toml").read_text())
TABLE = tomllib.loads(Path(__file__).with_name("osuna2025_table.toml").read_text())
# How many stable equilibria of coexistence the text describes
PRINTED = {"a": "1", "b": "3", "c": "1", "d": "2", "f": "2"}
TIMES = np.r_[0, np.geomspace(1e-3, 1e6, 2000)]


def interior(found: xr.Dataset) -> xr.Dataset:
    return found.isel(point=(found.states > 0).all("state"))


def one_example(report: Report, name: str, case: dict[str, Any]) -> list[xr.Dataset]:
    """All equilibria, the paper's trajectories, and a phase portrait for each view."""
    model = bk.example(f"osuna2025-{name[0]}").with_parameters(**case.get("changes", {}))
    model = model.replace(domain=dict.fromkeys("xy", (0, 2 * case["views"][0][0])))
    found = report.keep(f"equilibria_{name}", bk.equilibria(model))
    runs = [bk.simulate(model, start, TIMES) for start in case["starts"]]
    for number, run in enumerate(runs, 1):
        report.keep(f"run_{name}{number}", run)

    wanted = sorted(case["equilibria"], key=lambda each: each["at"])
    found = found.sortby([found.states[:, 0], found.states[:, 1]])
    places, types = [each["at"] for each in wanted], [each["type"] for each in wanted]
    ends = [case["equilibria"][number]["at"] for number in case["ends"]]
    stable = sum(each["type"].startswith("stable") for each in wanted)
    words = f"Example {name}: "
    report.claim(words + "all equilibria", "", found.states, places, atol=1e-9)
    report.claim(words + "their types", "", found.stability, types)
    report.claim(
        words + "stable equilibria of coexistence",
        PRINTED.get(name, ""), interior(found).stability.str.startswith("stable").sum(), stable,
    )  # fmt: skip
    report.claim(words + "where the starts end", "", [r.states[-1] for r in runs], ends, rtol=1e-6)

    figure, axes = panels(1, len(case["views"]), 7.2, 4.7)
    for number, (ax, corner) in enumerate(zip(axes, case["views"], strict=True), 1):
        if not report.quick:
            portrait = bk.basins(model, starts("xy", corner, 400))
            bk.plot(report.keep(f"basins_{name}{number}", portrait), ax, legend=False)
        for run in runs:
            bk.plot(run, ax, x="x", y="y", legend=False)
        bk.plot(found, ax, legend=False)
        framed(ax, corner)
    titled(axes, [f"example {name}".replace("-corrected", " with $b_1 = b_2 = 0.2$"), "close-up"])
    one_legend(figure, 3)
    report.show(f"fig{case['figure'].replace('.', '_')}_{name}", figure)
    return runs


def examples(report: Report) -> None:
    names = ("b", "e", "e-corrected") if report.quick else EXAMPLES
    runs = {name: one_example(report, name, EXAMPLES[name]) for name in names}
    last = {name: runs[name][-1].states[-1] for name in ("e", "e-corrected")}
    report.claim(
        "Example e: the solution from (0.65, 0.6) ends at", "it is unbounded",
        last["e"], [0.025000000033, 0.010000009661], rtol=1e-6,
        holds=bool(last["e"].isnull().any()),
        note="All are bounded, as the benefit is below 1.4. δ2 is not printed; we take 6.",
    )  # fmt: skip
    report.claim(
        "The same with b1 = b2 = 0.2, as in example f", "",
        last["e-corrected"], [25.303278175, 12.892933006], rtol=1e-6,
        note="Only this start leaves the low node, as in the text. So 0.2 may have been meant.",
    )  # fmt: skip


def uniqueness(report: Report) -> None:
    """Examples a and c have one interior equilibrium at the printed values, but not at all."""
    others: dict[str, dict[str, float]] = {
        "a": {"K1": 0.1, "K2": 0.1, "theta1": 0.5, "theta2": 0.5, "alpha1": 1, "alpha2": 1,
              "gamma1": 2, "gamma2": 2},
        "c": {"r1": 0.2, "r2": 0.6, "d1": 0.5, "d2": 0.3, "alpha1": 3, "alpha2": 2, "beta1": 0.7,
              "beta2": 1, "gamma1": 0.8, "gamma2": 0.5, "delta1": 0.3, "delta2": 3, "eta1": 0.1,
              "eta2": 0.2, "theta1": 1, "theta2": 0.4},
    }  # fmt: skip
    for name, values in others.items():
        model = bk.example(f"osuna2025-{name}").with_parameters(**values)
        found = bk.equilibria(model.replace(domain=dict.fromkeys("xy", (0, 20))))
        count = interior(report.keep(f"equilibria_{name}_other", found)).sizes["point"]
        report.claim(
            f"Example {name}: interior equilibria, for any parameters", "1", count, 3,
            note=f"True at the printed values. Not at those in `equilibria_{name}_other.nc`.",
        )  # fmt: skip


def dulac_functions(report: Report) -> None:
    for name in "abcdef":
        proof = bk.dulac(bk.example(f"osuna2025-{name}"), EXAMPLES[name]["h"])
        report.claim(
            f"Example {name}: h = {EXAMPLES[name]['h']} is a Dulac function for all parameters",
            "yes", proof.for_all_positive_parameters, True,
        )  # fmt: skip
    rows = []
    for name, row in TABLE.items():
        proof = bk.dulac(bk.Model(row["equations"], row["parameters"]), row["h"])
        rows.append((name, row["h"], proof.verdict, proof.reason))
        notes = [row.get("reading", ""), "" if row["holds"] else f"Verdict: {proof.reason}"]
        report.claim(
            f"Table 6.1, {name}: h = {row['h']} is a Dulac function",
            "yes", proof.verdict == "proved", row["holds"], note=" ".join(notes).strip(),
        )  # fmt: skip
    table = pd.DataFrame(rows, columns=["model", "h", "verdict", "reason"])
    table.to_csv(report.folder / "table6_1.csv", index=False)


def theorem_3_3(report: Report) -> None:
    """g1 = x, g2 = y, h1 = x^8/(1 + x^8) <= x, h2 = y and a1 = a2 = 0 meet the hypotheses."""
    model = bk.Model(
        {"x": "-x^3 + 4/(1 + y^4)*x^8/(1 + x^8)", "y": "b2*(-y^3 + x^2*y)"},
        parameters={"b2": 0.52},
        domain={"x": (0.5, 2), "y": (0.5, 2)},
    )
    report.claim(
        "Theorem 3.3: h = 1/(xy)² is a Dulac function under its hypotheses",
        "proved", bk.dulac(model, "1/(x*y)^2").verdict, "refuted",
        note="For x' = −x³ + 4x⁸/((1 + y⁴)(1 + x⁸)), y' = b2·y(x² − y²) the divergence has both "
        "signs. It suffices to assume x·g' ≤ g and x·h' ≤ 2h as well. Examples e and f stand.",
    )  # fmt: skip
    branch = report.keep(
        "counterexample_equilibria", bk.continuation(model, {"b2": (0.48, 0.56)}, [1, 1])
    )
    hopf = bk.point(branch, "HB1")
    cycles = bk.continuation(model, {"b2": (0.48, 0.56)}, hopf, marks={"b2": [0.52]})
    cycle = bk.point(report.keep("counterexample_cycles", cycles), "UZ1")
    report.claim("That system: a Hopf point at b2", "", hopf.parameters.sel(parameter="b2"), 0.5)
    report.claim(
        "Theorem 3.3: period of a cycle of that system at b2 = 0.52", "no cycle exists",
        cycle.period, 6.6253155347, holds=bool(cycle.period.isnull()), rtol=1e-6,
    )  # fmt: skip
    report.claim("Its Floquet multiplier", "", cycle.multipliers_real[0], 1.3374260779, rtol=1e-5)

    figure, (left, right) = panels(1, 2, 7.2, 3.7)
    bk.plot(branch, left, legend=False, labels=False)
    bk.plot(cycles, left, legend=False, labels=False)
    bk.plot(cycle, right, legend=False)
    bk.plot(
        bk.equilibria(model.replace(domain=dict.fromkeys("xy", (0.9, 1.1)))), right, legend=False
    )
    titled([left, right], ["cycles from a subcritical Hopf point", "the cycle at $b_2 = 0.52$"])
    one_legend(figure, 4)
    report.show("theorem3_3", figure)


PARTS = (examples, uniqueness, dulac_functions, theorem_3_3)
