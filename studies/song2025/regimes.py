"""Fig. 1, its sections, and the diagrams in b1.

The references are from AUTO-07p, refined with 40 digits or checked by shooting.
"""

import numpy as np
import xarray as xr

import bifkit as bk
from studies.figures import one_legend, panels, titled, unmarked
from studies.report import Report

MODEL, ASYMMETRIC = bk.example("song2025"), bk.example("song2025-asymmetric")
EXTINCTION = "extinction"  # only the origin exists; the paper gives this domain no numeral
# The paper's domains, by stable equilibria (with the origin), saddles, repellers and stable cycles.
# It does not tell VI from VII, so they are numbered in order of c.
DOMAINS = {
    (2, 1, 0, 0): "I", (4, 3, 0, 0): "II", (2, 3, 2, 2): "III", (3, 2, 0, 0): "IV",
    (1, 2, 2, 2): "V", (1, 2, 2, 0): "VI", (1, 1, 1, 0): "VII", (1, 0, 0, 0): EXTINCTION,
}  # fmt: skip
BORDERS = {
    0.5: {"LP": [0.1200893394, 0.44093104371], "BP": [0.20331473026, 0.42037858403],
          "HB": [0.16300295262], "HET": [0.22062523117]},
    0.05: {"LP": [0.019641232364, 0.026023700635], "BP": [0.020211342254, 0.025765308332],
           "HB": [0.022856454418], "HET": [0.023468982949]},
}  # fmt: skip


def values(result: xr.Dataset, code: str, name: str) -> np.ndarray:
    """Where the points of one type lie. Mirror images count once."""
    table = bk.special_points(result)
    found = np.sort(table[table.type == code][name])
    return found[np.diff(found, prepend=-1) > 1e-7]


def sections(report: Report) -> None:
    figure, axes = panels(1, 2, 7.2, 4.2)
    for ax, b, span in zip(axes, BORDERS, ((0, 0.5), (0.018, 0.027)), strict=True):
        result = bk.diagram(MODEL.with_parameters(b=b), {"c": span})
        bk.plot(report.keep(f"section_b_{b}", result), ax, legend=False)
        for code, wanted in BORDERS[b].items():
            report.claim(
                f"At b = {b}: c at {code}", "", values(result, code, "c"), wanted, rtol=1e-7
            )
    titled(axes, [f"$b = {b}$" for b in BORDERS])
    one_legend(figure, 4)
    report.show("sections", figure)


def with_domains(plane: xr.Dataset) -> xr.Dataset:
    counts = plane[["stable", "saddles", "repellers", "stable_cycles"]].to_dataframe()
    tags = [DOMAINS.get(tuple(row), "?") for row in counts.values]
    colours = ["white" if tag == EXTINCTION else "" for tag in tags]
    # These numerals happen to sort alphabetically.
    return plane.assign(tag=("regime_id", tags), colour=("regime_id", colours)).sortby("tag")


def domains_along(plane: xr.Dataset, b: float) -> list[str]:
    regime = plane.regime.sel(b=b, method="nearest")
    return list(dict.fromkeys(plane.tag.sel(regime_id=regime).values))


def figure_1(report: Report) -> None:
    if report.quick:
        return
    views: dict[str, dict[str, tuple[float, float]]] = {
        "fig1": {"b": (0.01, 1), "c": (0, 1)},
        "fig1_close_up": {"b": (0.035, 0.095), "c": (0.012, 0.045)},
    }
    figure, axes = panels(1, 2, 7.2, 5.4)
    planes = []
    for (name, over), b in zip(views.items(), BORDERS, strict=True):
        planes.append(report.keep(name, with_domains(bk.diagram(MODEL, over, marks={"b": [b]}))))
    whole, close = map(unmarked, planes)
    bk.plot(whole.assign(label=xr.full_like(whole.label, "")), axes[0], legend=False)
    bk.plot(close, axes[1], legend=False)
    titled(axes, ["the whole plane", "small benefits"])
    one_legend(figure, 2)
    report.show("fig1", figure)

    for plane, b, third in zip(planes, BORDERS, ("III", "IV"), strict=True):
        order = ["I", "II", third, "V", "VI", "VII", EXTINCTION]
        report.claim(
            f"Fig. 1: the domains along b = {b}", ", ".join(order), domains_along(plane, b), order
        )
    count = max(plane.sizes["regime_id"] for plane in planes)
    report.claim("Fig. 1: the number of domains, with extinction", "8", count, 8)
    report.claim(
        "b where the Hopf curve ends (BT)", "", values(planes[0], "BT", "b"), 0.043915831121
    )
    report.claim(
        "b where the asymmetric fold ends (CP)", "", values(planes[0], "CP", "b"), 0.042932685914
    )


def asymmetry(report: Report) -> None:
    """The bifurcations beside which the paper's transients lie."""
    costs = (0.192,) if report.quick else (0.192, 0.15)
    results = {c: bk.diagram(ASYMMETRIC.with_parameters(c=c), {"b1": (0.5, 0.8)}) for c in costs}
    figure, axes = panels(len(costs), 1, 7.2, 7.0)
    for ax, (c, result) in zip(axes, results.items(), strict=True):
        bk.plot(report.keep(f"asymmetry_c_{c}", result), ax, legend=False)
    titled(axes, [f"$c = {c}$" for c in costs])
    one_legend(figure, 4)
    report.show("asymmetry", figure)

    def below(words: str, value: float, limit: float, wanted: float) -> None:
        report.claim(words, f"below {limit}", value, wanted, holds=bool(value < limit))

    fold, loops = values(results[0.192], "LP", "b1")[0], values(results[0.192], "HOM", "b1")
    below("c = 0.192: b1 at the fold of Fig. 4b", fold, 0.50634, 0.5063325029)
    report.claim(
        "c = 0.192: b1 at the homoclinic orbit of Fig. 4c, d", "between 0.53187 and 0.53188",
        loops[0], 0.53187296454, holds=bool(0.53187 < loops[0] < 0.53188),
    )  # fmt: skip
    below("c = 0.192: b1 at the homoclinic orbit of Fig. 5f", loops[1], 0.67, 0.65906092578)
    report.claim(
        "c = 0.192: b1 at a fold of cycles", "", values(results[0.192], "LPC", "b1"), 0.66141735495,
        note="The stable cycle ends here. The homoclinic orbit of Fig. 5f ends an unstable one.",
    )  # fmt: skip
    if not report.quick:
        fold, loop = (values(results[0.15], code, "b1")[0] for code in ("LP", "HOM"))
        below("c = 0.15: b1 at the fold of Fig. 5d", fold, 0.5679, 0.56789481789)
        below("c = 0.15: b1 at the homoclinic orbit of Fig. 5e", loop, 0.5708, 0.57071866055)


def asymmetric_plane(report: Report) -> None:
    """Not in the paper."""
    if report.quick:
        return
    plane = bk.diagram(ASYMMETRIC, {"b1": (0.5, 0.9), "c": (0.08, 0.24)}, marks={"c": [0.192]})
    report.keep("asymmetric_plane", plane)
    figure, (ax,) = panels(1, 1, 7.2, 8.0)
    bk.plot(unmarked(plane), ax, legend=False)
    one_legend(figure, 2)
    report.show("asymmetric_plane", figure)
    marks = bk.special_points(plane).query("type == 'UZ'")
    report.claim(
        "The plane (b1, c): where its curves cross c = 0.192", "", np.sort(marks.b1),
        [0.5063325029, 0.53187296454, 0.65906092578, 0.66141735495, 0.67130272704, 0.73593661117],
        rtol=1e-7,
    )  # fmt: skip
