"""The two theorems."""

import numpy as np

import bifkit as bk
from studies.figures import one_legend, panels
from studies.report import Report


def appendix_a(report: Report) -> None:
    linear = bk.Model(
        {
            "x": "x*(r1 + b1*y)*(1 - a1*x) - c1*x*y - d1*x",
            "y": "y*(r2 + b2*x)*(1 - a2*y) - c2*x*y - d2*y",
        },
        {
            f"{name}{i}": value
            for name, value in bk.example("song2025").parameters.items()
            for i in (1, 2)
            if name != "h"
        },
    )
    report.claim(
        "Appendix A: with linear responses there is no cycle, for any parameters", "yes",
        bk.dulac(linear, "1/(x*y)").for_all_positive_parameters, True,
        note="The paper argues from the trace at the equilibria. The Dulac function 1/(xy) also "
        "rules out cycles around a stable equilibrium.",
    )  # fmt: skip


def appendix_b(report: Report) -> None:
    """The symmetric equilibria and their eigenvalues, along a computed diagram."""
    model = bk.example("song2025")
    a, b, h, r, d = (model.parameters[name] for name in "abhrd")
    result = report.keep("appendix_b", bk.diagram(model, {"c": (0, 0.5)}, cycles=False))
    x, y = result.states.transpose("state", "point").values
    line = result.isel(point=(abs(x - y) < 1e-9) & (x > 0) & (result.type == ""))
    x, c = line.states.sel(state="x").values, line.parameters.sel(parameter="c").values

    a0, a1, a2 = a * (b + r), c - b - r + d + a * h * r, h * (d - r)
    roots = (-a1 + np.sign(2 * a0 * x + a1) * np.sqrt(a1**2 - 4 * a0 * a2)) / (2 * a0)
    f1 = -a0 * x**2 + (c - a * h * (b + 2 * r)) * x - a * r * h**2
    f2 = -(a * b * h + c) * x + h * (b - c)
    eigenvalues = (x / (h + x) ** 2 * [f1 + abs(f2), f1 - abs(f2)]).T
    report.claim(
        "Appendix B: the symmetric equilibria", "closed form", x, roots, holds=np.allclose(x, roots)
    )
    report.claim(
        "Appendix B: their eigenvalues", "closed form", line.eigenvalues_real, eigenvalues,
        holds=np.allclose(line.eigenvalues_real, eigenvalues), rtol=0, atol=1e-10,
    )  # fmt: skip
    report.claim(
        "Appendix B: those are never complex", "yes", (line.eigenvalues_imag == 0).all(), True
    )
    last = bk.special_points(result).query("type == 'LP'").c.max()
    vanishing = b + r - d - a * h * r - 2 * np.sqrt(a0 * a2)
    report.claim("c at their fold, against the zero of the discriminant", "", last, vanishing)

    figure, (ax,) = panels(1, 1, 5.6, 4.4)
    bk.plot(result, ax, legend=False)
    ax.plot(c[::4], roots[::4], "o", c="#0072B2", mfc="none", ms=4, label="closed form")
    one_legend(figure, 3)
    report.show("appendix_b", figure)
