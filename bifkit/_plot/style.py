"""Colours, lines and markers.

The strong colours are those of Okabe and Ito, and the pale ones Paul Tol's. Both sets stay
distinct to colour-blind readers, and no meaning rests on colour alone.
"""

from typing import Any

Style = dict[str, Any]

INK, GREY = "#1a1a1a", "#777777"
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, INDIGO, WINE = "#E69F00", "#56B4E9", "#332288", "#882255"
MAGENTA = "#AA3377"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK, WINE)
SHADES = (
    "#BBCCEE", "#EEEEBB", "#FFCCCC", "#CCDDAA", "#CCEEFF", "#EEDD88", "#D9C2E6", "#99D8C9",
    "#F5B899", "#DDDDDD", "#8FB8E0", "#C9B79C", "#FFAABB", "#BBCC66", "#B3A6D9", "#F7E3C8",
    "#8CC7D9", "#D9A6A6", "#DFF2DF", "#B0B8C0",
)  # fmt: skip
BASINS = {
    "origin": ("#E9E9E9",),
    "stable node": ("#D3E3F7", "#A6C2E9"),
    "stable focus": ("#C3DDA0", "#F0EEBB"),
    "stable cycle": ("#FFD3D3", "#F5B899"),
    "other": ("#D9C2E6", "#C9B79C"),
}
UNKNOWN_SHADE = "#555555"
SMALL_TEXT = 8.0

DASHED, DOTTED, DASH_DOT = (0, (4, 2.2)), (0, (1, 1.6)), (0, (5, 1.5, 1, 1.5))


def line(colour: str, dashes: Any = "-", width: float = 1.5, order: float = 3) -> Style:
    return {"color": colour, "linestyle": dashes, "linewidth": width, "zorder": order}


def marker(shape: str, face: str, size: float = 5.5, edge: str = INK) -> Style:
    return {
        "linestyle": "none",
        "marker": shape,
        "markersize": size,
        "markerfacecolor": face,
        "markeredgecolor": edge,
        "markeredgewidth": 0.7,
        "zorder": 6,
    }


BRANCHES = {
    "stable equilibrium": line(INK, "-", 1.8, 3.3),
    "unstable equilibrium": line(INK, DASHED, 1.1),
    "non-hyperbolic equilibrium": line(GREY, DOTTED, 1.3),
    "equilibrium, stability undefined": line(GREY, DASH_DOT, 1.1),
    "stable cycle": line(BLUE, "-", 1.8, 3.2),
    "unstable cycle": line(VERMILION, DASHED, 1.3, 3.1),
    "non-hyperbolic cycle": line(PURPLE, DOTTED, 1.3),
    "cycle, stability undefined": line(PURPLE, DASH_DOT, 1.1),
}

SAMPLES = marker("o", BLUE, 2.6, "none") | {"zorder": 3.2}
SAMPLE_SPANS: dict[str, Any] = line(BLUE, "-", 1.6, 1.5) | {"alpha": 0.13}
IRREGULAR = marker("o", GREEN, 1.3, "none") | {"zorder": 2.5, "rasterized": True}
ITERATES = marker("o", INK, 0.5, "none") | {"zorder": 2.5, "rasterized": True, "alpha": 0.7}
# A map has many lines for each branch, and its unstable ones run through all the chaos.
LONG_ORBITS = {"unstable cycle": {"linewidth": 0.6, "alpha": 0.5}}
DOUBT = {"facecolor": ORANGE, "edgecolor": ORANGE, "alpha": 0.22, "linewidth": 3, "zorder": 1}

CURVES = {
    "LP": ("fold", line(INK, "-", 1.4)),
    "SNIC": ("fold on a cycle (SNIC)", line(ORANGE, "-", 2.2, 3.1)),
    "BP": ("branch point", line(GREEN, "-", 1.4)),
    "HB": ("Hopf", line(BLUE, DOTTED, 1.4, 3.2)),
    "HB supercritical": ("Hopf, supercritical", line(BLUE, "-", 1.4, 3.2)),
    "HB subcritical": ("Hopf, subcritical", line(BLUE, DASHED, 1.4, 3.2)),
    "LPC": ("fold of cycles", line(MAGENTA, DASH_DOT, 1.5, 3.4)),
    "BPC": ("branch point of cycles", line(GREEN, DASH_DOT, 1.3, 3.4)),
    "PD": ("period doubling", line(INDIGO, (0, (2, 1.2)), 1.4, 3.4)),
    "PD supercritical": ("period doubling, supercritical", line(INDIGO, "-", 1.4, 3.4)),
    "PD subcritical": ("period doubling, subcritical", line(INDIGO, DASHED, 1.4, 3.4)),
    "NS supercritical": ("torus, supercritical", line(WINE, "-", 1.4, 3.4)),
    "NS subcritical": ("torus, subcritical", line(WINE, DASHED, 1.4, 3.4)),
    "NS": ("torus", line(WINE, (0, (6, 1.5, 1, 1.5, 1, 1.5)), 1.3, 3.4)),
    "HOM": ("homoclinic", line(VERMILION, "-", 1.2, 3.3)),
    "HET": ("heteroclinic", line(VERMILION, (0, (7, 1.5)), 1.3, 3.3)),
}

SPECIAL_POINTS = {
    "LP": ("fold", marker("o", ORANGE)),
    "BP": ("branch point", marker("D", GREEN, 5)),
    "HB": ("Hopf", marker("s", VERMILION, 5.2)),
    "LPC": ("fold of cycles", marker("o", "white")),
    "BPC": ("branch point of cycles", marker("D", "white", 5)),
    "PD": ("period doubling", marker("^", PURPLE, 6.2)),
    "NS": ("torus", marker("h", SKY, 6.2)),
    "HOM": ("homoclinic", marker("*", SKY, 9)),
    "HET": ("heteroclinic", marker("P", SKY, 6.8)),
    "SNIC": ("fold on a cycle", marker("X", ORANGE, 6.8)),
    "CP": ("cusp", marker("v", ORANGE, 6.5)),
    "BT": ("Bogdanov–Takens", marker("s", "white", 5.4)),
    "GH": ("generalized Hopf", marker("D", PURPLE, 5.2)),
    "ZH": ("zero-Hopf", marker("p", SKY, 6.8)),
    "HH": ("double Hopf", marker("o", "white", 5.2)),
    "NSH": ("neutral-saddle homoclinic", marker("*", "white", 9)),
    "SNL": ("saddle-node loop", marker("X", "white", 7)),
    "CPC": ("cusp of cycles", marker("v", PURPLE, 6.5)),
    "GPD": ("generalized period doubling", marker("^", "white", 6.5)),
    "CH": ("Chenciner", marker("h", "white", 6.5)),
    "R1": ("1:1 resonance", marker("s", SKY, 5.4)),
    "R2": ("1:2 resonance", marker("d", SKY, 6.2)),
    "R3": ("1:3 resonance", marker("<", SKY, 6.2)),
    "R4": ("1:4 resonance", marker(">", SKY, 6.2)),
    "LPPD": ("fold and period doubling", marker("P", ORANGE, 6.8)),
    "LPNS": ("fold and torus", marker("p", ORANGE, 6.8)),
    "PDNS": ("period doubling and torus", marker("p", PURPLE, 6.8)),
    "NSNS": ("two tori", marker("8", GREEN, 6)),
    "UZ": ("mark", marker("o", GREY, 3.5)),
}

EQUILIBRIA = {
    "stable node": marker("o", INK, 7, "white"),
    "stable focus": marker("D", INK, 6, "white"),
    "saddle": marker("X", "white", 7),
    "unstable node": marker("o", "white", 6),
    "unstable focus": marker("D", "white", 5),
    "non-hyperbolic": marker("s", ORANGE, 5.5),
    "undefined": marker("^", GREY, 6),
}
