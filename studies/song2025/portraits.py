"""Figs. 2 and 3. The captions give no values, so these are chosen from the diagrams."""

import bifkit as bk
from studies.figures import framed, one_legend, panels, starts, titled
from studies.report import Report

MODEL = bk.example("song2025-asymmetric")
# For each cost: the values of b1, and the number of attractors in the first column (from AUTO-07p)
FIGURE_2 = {
    0.1: ((0.5, 0.6, 0.75, 0.87), 2),
    0.15: ((0.5, 0.56, 0.65, 0.8), 4),
    0.18: ((0.5, 0.53, 0.56, 0.65), 4),
    0.192: ((0.5, 0.52, 0.6, 0.7), 4),
    0.21: ((0.5, 0.505, 0.516, 0.55), 3),
}
FIGURE_3 = {
    0.015: ((0.05, 0.055, 0.06, 0.065), 2),
    0.02: ((0.05, 0.0501, 0.052, 0.056), 4),
    0.0215: ((0.05, 0.0505, 0.052, 0.054), 3),
    0.0232: ((0.05, 0.0503, 0.0508, 0.052), 3),
    0.0237: ((0.05, 0.0506, 0.051, 0.052), 1),
}


def figures_2_and_3(report: Report) -> None:
    for number, total, side, rows in ((2, 1, 2.3, FIGURE_2), (3, 0.1, 1.4, FIGURE_3)):
        cases = [(c, b1) for c, (shares, _) in rows.items() for b1 in shares]
        if report.quick:
            cases = cases[8:9]
        grid = starts("xy", (side, side), report.size(300, 160))
        figure, axes = panels(
            len(cases) // 4 or 1, min(len(cases), 4), 7.6, 10.2, sharex=True, sharey=True
        )
        counts, wanted = [], []
        for ax, (c, b1) in zip(axes, cases, strict=True):
            model = MODEL.with_parameters(total=total, b1=b1, c=c)
            portrait = bk.basins(model, grid)
            bk.plot(report.keep(f"fig{number}_c_{c}_b1_{b1}", portrait), ax, legend=False)
            framed(ax, (side, side))
            ax.label_outer()
            if b1 == total / 2:
                counts.append(portrait.sizes["attractor"])
                wanted.append(rows[c][1])
        titled(axes, [f"$c = {c}$, $b_1 = {b1}$" for c, b1 in cases], size=8)
        one_legend(figure, 4, places=False)
        report.show(f"fig{number}", figure)
        printed = ", ".join(map(str, wanted))
        report.claim(
            f"Fig. {number}: the attractors in each panel of column 1", printed, counts, wanted
        )
