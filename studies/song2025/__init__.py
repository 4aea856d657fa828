"""Song et al. (2025): oscillations and transients in obligate mutualisms."""

from studies.song2025 import appendices, portraits, regimes, time_series

PARTS = (
    regimes.sections,
    regimes.figure_1,
    regimes.asymmetry,
    regimes.asymmetric_plane,
    portraits.figures_2_and_3,
    time_series.figures_4_and_5,
    time_series.figure_6,
    appendices.appendix_a,
    appendices.appendix_b,
)
