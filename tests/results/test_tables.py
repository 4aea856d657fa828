"""Tables of points, and single points."""

import closed_forms
import numpy as np
import pytest
import xarray as xr

import bifkit as bk


def test_special_points_have_their_parameter_states_and_coefficients():
    table = bk.special_points(closed_forms.bautin())
    assert list(table.index) == ["HB1", "LPC1"]
    assert list(table.columns[:4]) == ["type", "mu", "x", "y"]
    assert list(table["type"]) == ["HB", "LPC"]
    np.testing.assert_allclose(table["mu"], [0, -1], atol=1e-14)
    np.testing.assert_allclose(table["period"], [np.nan, 2 * np.pi])
    np.testing.assert_array_equal(table["l1"], [2, np.nan])


def test_a_models_name_never_hides_another_column():
    table = bk.special_points(closed_forms.bautin(("type", "period"), ("b", "other")))
    assert table.columns.is_unique
    fold = table.loc["LPC1"]
    assert (fold["type"], fold["type_"], fold["period"], fold["period_"]) == (
        "LPC",
        1,
        2 * np.pi,
        0,
    )
    assert (fold["b"], fold["b_"]) == (-1, -8)


def test_a_batch_has_a_column_for_its_parameter():
    batch = closed_forms.bautin().assign_attrs(across='{"b": [2.0]}')
    assert list(bk.special_points(batch)["b"]) == [2, 2]


def test_a_selection_keeps_each_coefficient_with_its_point():
    result = closed_forms.bautin()
    assert bk.special_points(result.isel(point=slice(41, None)))["b"].to_dict() == {"LPC1": -8}
    assert bk.special_points(result.isel(point=slice(0, 5))).empty


def test_a_point_has_its_orbit_coefficients_and_attributes():
    result = closed_forms.bautin()
    fold = bk.point(result, "LPC1")
    assert fold.attrs == result.attrs
    assert fold.orbit.dims == ("time", "state")
    np.testing.assert_allclose(fold.orbit.sel(state="y"), np.sin(fold.time), atol=1e-14)
    assert fold.coefficients.sel(coefficient="b") == -8
    assert not {"point", "node", "special"} & set(fold.dims)
    xr.testing.assert_identical(fold, bk.point(result, 61))
    xr.testing.assert_identical(fold, bk.point(result, np.int64(-13)))
    assert bk.special_points(fold).equals(bk.special_points(result).loc[["LPC1"]])


def test_an_ordinary_equilibrium_has_no_orbit_and_no_coefficients():
    first = bk.point(closed_forms.bautin(), 0)
    assert "orbit" not in first
    assert first.coefficients.isnull().all()


def test_changing_a_point_leaves_the_result_alone():
    result = closed_forms.bautin()
    fold = bk.point(result, "LPC1")
    fold.states.values[:] = fold.orbit.values[:] = 7
    xr.testing.assert_identical(result, closed_forms.bautin())


@pytest.mark.parametrize(
    ("which", "message"),
    [("hb1", "did you mean 'HB1'"), ("", "unknown label"), (74, "has 74"), (0.5, "position")],
)
def test_a_point_that_is_not_there_is_refused(which, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.point(closed_forms.bautin(), which)


@pytest.mark.parametrize("other", [None, xr.Dataset(), xr.Dataset(attrs={"analysis": "sweep"})])
def test_only_tables_of_points_have_special_points(other):
    with pytest.raises(bk.BifkitError, match="result"):
        bk.special_points(other)


def test_the_flat_table_has_every_point_with_its_extremes():
    cycles = bk.table(closed_forms.bautin()).query("kind == 'cycle'")
    assert len(cycles) == 33
    np.testing.assert_allclose(cycles["mu"], cycles["y_max"] ** 4 - 2 * cycles["x_min"] ** 2)
