"""What the plots show, read back from their artists."""

import io
import itertools
import pickle

import closed_forms
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import bifkit as bk
from bifkit._plot.sheet import Sheet
from bifkit._plot.texts import write_plainly

matplotlib.use("agg")


def axes(size=(5, 4)):
    figure = Figure(size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def drawn(ax, name):
    """The artist of a legend entry, and its points."""
    (line,) = (line for line in ax.lines if line.get_label() == name)
    points = line.get_xydata()
    return line, points[np.isfinite(points).all(axis=1)]


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][row, column, :3] / 255


def colour_of(ax, words):
    (patch,) = (patch for patch in ax.patches if words in patch.get_label())
    return patch.get_facecolor()[:3]


def assert_labels_are_clear(ax):
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)
    return len(boxes)


def test_stable_is_solid_and_unstable_dashed_and_they_meet_at_the_special_point():
    ax = bk.plot(closed_forms.bautin(), axes())
    for name, style, column, span in (
        ("stable equilibrium", "-", 0, (-2, 0)),
        ("unstable equilibrium", "--", 0, (0, 2)),
        ("unstable cycle", "--", 1, (-1, 1)),
        ("stable cycle", "-", 1, (-1.6, 1.6)),
    ):
        line, points = drawn(ax, name)
        assert line.get_linestyle() == style
        assert (points[:, column].min(), points[:, column].max()) == pytest.approx(span)
    mu, r = drawn(ax, "stable cycle")[1].T
    np.testing.assert_allclose(mu, r**4 - 2 * r**2, atol=1e-14)
    assert np.abs(r).min() == pytest.approx(1)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("mu", "x", (-2, 2))
    assert {text.get_text() for text in ax.texts} == {"HB1", "LPC1"}


@pytest.mark.parametrize("swapped", [False, True])
def test_the_band_of_two_mirror_cycles_on_one_branch_is_shaded(swapped):
    equations = {"x": "y", "y": "-0.2*y - x - x^3 + F*cos(t)"}
    model = bk.Model(equations, {"F": 1}, period="2*pi", domain={"x": (-5, 5), "y": (-9, 9)})
    order = slice(None, None, -1 if swapped else 1)
    x, y = ["F", "x"][order]
    ax = bk.plot(bk.diagram(model, {"F": (1, 8)}), x=x, y=y, ax=axes(), legend=False)
    for inside in ([2, 0], [6, 0], [6, 2.2]):
        assert colour_at(ax, *inside[order]).min() < 0.95
    assert colour_at(ax, *[2, 2.5][order]).min() == 1


def test_any_quantity_goes_on_either_axis():
    result = closed_forms.bautin()
    ax = bk.plot(result, axes(), x="period", y="mu")
    assert set(drawn(ax, "stable cycle")[1][:, 0]) == {2 * np.pi}
    assert "stable equilibrium" not in entries(ax)
    radii = np.hypot(*drawn(bk.plot(result, axes(), x="x", y="y"), "stable cycle")[1].T)
    assert (radii.min(), radii.max()) == pytest.approx((1, 1.6))


@pytest.mark.parametrize(("least", "scale"), [(1e-9, "log"), (0.0, "symlog")])
def test_a_logarithmic_name_gets_an_axis_that_hides_nothing(least, scale):
    mu = np.geomspace(0.01, 100, 9)
    line = closed_forms.branch(0, "equilibrium", (mu, 1), (np.r_[least, mu[1:] ** 20], 1), 0)
    ax = bk.plot(closed_forms.result([line], {"mu": (0.01, 100)}, log=["mu", "x"]), axes())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", scale)
    assert ax.get_ylim()[0] <= least and ax.get_ylim()[1] >= 1e40


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.lists(st.integers(0, 199), min_size=2, max_size=9, unique=True), st.floats(0.02, 1))
def test_labels_do_not_collide_even_in_a_crowd_or_after_a_zoom(positions, width):
    mu, special = np.linspace(0, width, 200), [(k, f"LP{k}") for k in positions]
    line = closed_forms.branch(0, "equilibrium", (mu, 1), (mu, 1), 0, special)
    ax = bk.plot(closed_forms.result([line], {"mu": (-1, 1)}), axes())
    ax.set_ylim(-1, 1.5)
    assert assert_labels_are_clear(ax) == len(positions)
    ax.set_xlim((mu[99] + mu[100]) / 2, 1.1 * width)
    assert assert_labels_are_clear(ax) == sum(k >= 100 for k in positions)


def test_in_a_crowd_the_rarer_types_keep_their_labels():
    mu, special = np.linspace(0, 1, 200), [(0, "HB1"), *((4 * k, f"LP{k}") for k in range(1, 40))]
    line = closed_forms.branch(0, "equilibrium", (mu, 1), (mu, 1), 0, special)
    ax = bk.plot(closed_forms.result([line], {"mu": (-1, 1)}), axes())
    assert [text.get_text() for text in ax.texts] == ["HB1"] and len(drawn(ax, "LP: fold")[1]) == 39


def test_names_are_never_read_as_mathematics():
    ax = bk.plot(closed_forms.bautin(("$\\oops$", "_y"), ("$x^$", "b")), axes())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x^$", "$\\oops$")
    ax = bk.plot(bk.point(closed_forms.bautin(("$\\oops$", "_y")), 60), axes(), x="time")
    ax.figure.savefig(io.BytesIO(), format="png")
    assert entries(ax) == ["$\\oops$", "_y"]


def test_the_users_own_labels_are_theirs():
    result = closed_forms.bautin()
    ax = bk.plot(result, axes())
    ax.set_xlabel(r"$\kappa$")
    ax.plot([0], [0], "o", label=r"$\alpha$ measured")
    ax = pickle.loads(pickle.dumps(ax))
    bk.plot(result, ax, y="y", name=r"$\beta = 2$")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\kappa$", "y")
    assert ax.xaxis.label.get_parse_math() and not ax.yaxis.label.get_parse_math()
    texts = {text.get_text(): text.get_parse_math() for text in ax.get_legend().get_texts()}
    assert texts[r"$\alpha$ measured"] and texts[r"stable cycle, $\beta = 2$"]
    assert not texts["stable cycle"]
    bk.plot(result, ax, name=r"$\oops$").figure.savefig(io.BytesIO(), format="png")


def test_labels_set_beforehand_stay_and_tex_returns_with_the_users_text():
    with matplotlib.rc_context({"text.usetex": True}):
        label = matplotlib.text.Text()
    write_plainly(label, "a_b")
    assert not label.get_usetex()
    label.set_text("mine")
    assert label.get_usetex()
    ax = axes()
    ax.set(ylabel="prey", title="mine")
    Sheet.on(ax).title("a slice")
    bk.plot(closed_forms.bautin(), ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("mu", "prey", "mine")


@pytest.mark.parametrize("swapped", [False, True])
def test_regimes_are_shaded_as_the_legend_says(swapped):
    ax = bk.plot(closed_forms.bautin_plane(), axes(), x="b" if swapped else None, legend="right")
    places = {"one stable eq": (-1.3, -1.7), "one stable cycle": (0.8, 1.7), "both": (-0.1, 1.9)}
    for words, place in places.items():
        found = colour_at(ax, *(place[::-1] if swapped else place))
        np.testing.assert_allclose(found, colour_of(ax, words), atol=0.01)
    assert assert_labels_are_clear(ax) == 5


def test_hopf_parts_are_told_apart_and_coinciding_curves_are_drawn_once():
    ax = bk.plot(closed_forms.bautin_plane(), axes())
    for name, style, span in (("supercritical", "-", (-2, 0)), ("subcritical", "--", (0, 2))):
        line, points = drawn(ax, f"Hopf, {name}")
        assert line.get_linestyle() == style
        assert (points[:, 1].min(), points[:, 1].max()) == pytest.approx(span)
        assert np.abs(np.diff(points[:, 1])).sum() == pytest.approx(2)
    assert np.abs(np.diff(drawn(ax, "fold of cycles")[1][:, 1])).sum() == pytest.approx(2)


def test_curves_that_are_only_close_are_both_drawn():
    b = np.linspace(0, 1, 50)
    folds = [closed_forms.branch(k, "LP", (b + k * 1e-4 * b**3, b), (0, 0), 0) for k in (0, 1)]
    ax = bk.plot(closed_forms.result(folds, {"mu": (0, 1), "b": (0, 1)}), axes())
    assert len(drawn(ax, "fold")[1]) == 100


def test_with_delays_only_the_stable_region_has_a_colour():
    plane = closed_forms.bautin_plane().assign(
        stable=("regime_id", [1, 0, 0]), unstable_roots=("regime_id", [0, 4, 2])
    )
    ax = bk.plot(plane, axes())
    stable, two, four = (
        colour_of(ax, tag) for tag in ("one stable eq", "both", "one stable cycle")
    )
    assert np.ptp(stable) > 0.2 and np.ptp(two) == np.ptp(four) == 0 and four < two


def test_a_regime_looks_the_same_in_every_panel():
    plane, left = closed_forms.bautin_plane(), axes()
    right = left.figure.add_subplot()
    bk.plot(plane, left)
    bk.plot(plane.isel(regime_id=[2, 1]), right)
    assert colour_of(right, "C: ") == colour_of(left, "C: ") != colour_of(left, "A: ")
    assert entries(right)[:2] == [entries(left)[2], entries(left)[1]]


def test_regimes_can_be_given_tags_and_colours():
    own = {"tag": ("regime_id", ["I", "", "III"]), "colour": ("regime_id", ["white", "", ""])}
    ax = bk.plot(closed_forms.bautin_plane().assign(own), axes())
    assert [entry.split(":")[0] for entry in entries(ax)[:3]] == ["I", "A", "III"]
    np.testing.assert_allclose(colour_at(ax, -1.3, -1.7), 1)


def test_overlaid_results_are_told_apart_by_name():
    result, ax = closed_forms.bautin(), axes()
    bk.plot(bk.point(result, 62), ax, x="time", y="x", name="small")
    bk.plot(bk.point(result, 64), ax, x="time", y="x", name="large")
    assert entries(ax) == ["small", "large"]


def test_a_short_logarithmic_axis_has_plain_numbers():
    mu = np.linspace(1.09, 1.11, 9)
    line = closed_forms.branch(0, "equilibrium", (mu, 1), (mu, 1), 0)
    ax = bk.plot(closed_forms.result([line], {"mu": (1.09, 1.11)}, log=["mu"]), axes())
    ax.figure.canvas.draw()
    assert "1.095" in [text.get_text() for text in ax.get_xticklabels(which="both")]


@pytest.mark.parametrize(("kind", "words"), [("BPC", "branch point of cycles"), ("SNIC", "SNIC")])
def test_rarer_curves_have_a_style(kind, words):
    b = np.linspace(0, 1, 9)
    curve = closed_forms.branch(0, kind, (b**2, b), (0, 0), 0)
    ax = bk.plot(closed_forms.result([curve], {"mu": (0, 1), "b": (0, 1)}), axes())
    assert words in entries(ax)[0] and len(drawn(ax, entries(ax)[0])[1]) == 9


def test_a_batch_shows_every_special_point_but_few_branches():
    mu, values = np.linspace(0, 1, 11), np.linspace(1, 2, 100)
    members = [
        closed_forms.branch(k, "equilibrium", (mu, b), (b * mu, 0), mu > 0.55, [(5, f"HB{k}")])
        for k, b in enumerate(values)
    ]
    batch = closed_forms.result(members, {"mu": (0, 1)}, across={"b": values.tolist()})
    ax = bk.plot(batch, axes())
    np.testing.assert_allclose(drawn(ax, "HB: Hopf")[1][:, 1], values / 2)
    assert len(ax.lines) < 30 and not ax.texts
    assert ax.figure.axes[1].get_xlabel() == "b"


def test_spectra_of_an_equilibrium_and_of_a_cycle():
    result = closed_forms.bautin()
    ax = bk.plot(bk.point(result, 30), axes())
    np.testing.assert_allclose(drawn(ax, "unstable")[1], [[1, 1], [1, -1]])
    ax = bk.plot(bk.point(result, 62), axes(), spectrum=True)
    np.testing.assert_allclose(drawn(ax, "on the circle")[1], [[1, 0]])
    assert drawn(ax, "stable")[1][0, 0] == pytest.approx(np.exp(8 * np.pi * 1.1025 * -0.1025))


def test_a_points_orbit_in_the_plane_and_in_time():
    fold = bk.point(closed_forms.bautin(), "LPC1")
    np.testing.assert_allclose(np.hypot(*drawn(bk.plot(fold, axes()), "LPC1")[1].T), 1)
    time, y = drawn(bk.plot(fold, axes(), x="time"), "y")[1].T
    np.testing.assert_allclose(y, np.sin(time), atol=1e-14)


def test_a_basins_hue_tells_its_attractors_type():
    well = bk.Model({"x": "x*(1 - x)*(x - 0.4)"}, {}, domain={"x": (0, 2)})
    ax = bk.plot(bk.basins(well, {"x": np.linspace(0.05, 1.5, 12)}), axes())
    red, _, blue = colour_of(ax, "basin of the node at (1)")
    assert blue > red + 0.1 and np.ptp(colour_of(ax, "basin of the origin")) == 0


def test_a_new_figure_holds_its_legend_and_can_be_pickled():
    from matplotlib import pyplot

    ax = bk.plot(closed_forms.bautin_plane())
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 < box.x0 and box.x1 <= ax.figure.bbox.x1 and ax.bbox.width > 4 * ax.figure.dpi
    pickle.loads(pickle.dumps(ax.figure)).savefig(io.BytesIO(), format="pdf")
    pyplot.close("all")


def test_a_small_panel_can_do_without_legend_and_labels():
    ax = bk.plot(closed_forms.bautin_plane(), axes((2, 2)), labels=False, legend=False)
    assert ax.get_legend() is None and not ax.texts
    assert "fold of cycles" in ax.get_legend_handles_labels()[1]


def test_an_empty_diagram_gives_empty_axes():
    ax = bk.plot(closed_forms.bautin().isel(point=[]), axes())
    assert not ax.lines and ax.get_xlim() == (-2, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": "perod"}, "did you mean 'period'"),
        ({"y": "frequency"}, "no point of this result has a frequency"),
        ({"y": ["x", "y"]}, "one name"),
        ({"legend": "above"}, "right, below, inside"),
        ({"spectrum": True, "x": "mu"}, "takes no x or y"),
        ({"name": 3}, "a text for the legend"),
        ({"ax": "left"}, "Matplotlib Axes"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(arguments, message):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    with pytest.raises(bk.BifkitError, match=message):
        bk.plot(closed_forms.bautin(), **arguments)
    assert pyplot.get_fignums() == before
