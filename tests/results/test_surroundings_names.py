"""A model may use any name that a result uses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bifkit as bk
from bifkit._cli import reports
from bifkit._results.metadata import _RESERVED, plain_name, safe_name

RESULTS = {
    file.stem: bk.load(file) for file in (Path(__file__).parents[1] / "format1").glob("*.nc")
}


def names_in(*results):
    return {str(name) for result in results for name in (*result.variables, *result.dims)}


PORTRAIT = ["curve", "curve_kind", "curve_point", "curve_states", "flow", "flow_", "flow_x"]
PORTRAIT += ["flow_y", "equilibrium_states", "equilibrium_stability"]
EXTRA = {"tag", "colour", "start", "end", "duration", "index", "period_", "pullback"}
EXTRA |= {"regime_stable_cycles", "regime_unstable_roots"}
NAMES = sorted({*names_in(*RESULTS.values()), *_RESERVED, *PORTRAIT, *EXTRA} - {"x"})
# The others get their underscore in every result, by one rule.
SOMETIMES = [name for name in NAMES if name not in _RESERVED] + ["period"]


def check(result, folder, axes=None):
    bk.save(result, folder / "r.nc")
    assert bk.load(folder / "r.nc").equals(result)
    bk.save(result, folder / "r.csv")
    ax = bk.plot(result, Figure().add_subplot(), labels=False, legend=False)
    assert ax.has_data() and axes in (None, (ax.get_xlabel(), ax.get_ylabel()))
    return pd.read_csv(folder / "r.csv")


def pairs(names):
    return list(zip(names[::2], [*names[1::2], names[0]], strict=False))


def test_the_names_of_dimensions_are_distinct_and_lead_back():
    dimensions = [safe_name(name, NAMES, PORTRAIT[:5]) for name in NAMES]
    assert not {*dimensions} & {*_RESERVED, *PORTRAIT[:5]}
    assert [plain_name(each, NAMES) for each in dimensions] == NAMES


def test_every_name_as_a_parameter(tmp_path):
    equations = {"x": f"{' + '.join(NAMES)} - x^2"}
    model = bk.Model(equations, dict.fromkeys(NAMES, 0.0), domain={"x": (-9, 9)}, start=[1])
    for pair in pairs(SOMETIMES) + [("period", "period_")]:
        result = bk.sweep(model, dict.fromkeys(pair, [1.0, 2.0]), options=bk.Options(starts=16))
        assert check(result, tmp_path, pair)["stable"].tolist() == [1] * 4
        assert "1 stable equilibrium" in reports.sweep(result)
    across = dict.fromkeys(NAMES[1:], [0.0, 0.01])
    batch = bk.continuation(model.with_parameters(tag=0), {NAMES[0]: (-2, 1)}, [1], across=across)
    assert len(bk.special_points(batch).columns.unique()) > len(NAMES)
    assert "LP1" in reports.diagram(batch) and len(check(batch, tmp_path).columns) > len(NAMES)
    for pair in [("tag", "regime"), ("colour", "stable")]:
        plane = bk.diagram(model, dict.fromkeys(pair, (-1, 1.5)), cycles=False)
        check(plane, tmp_path, pair)
    fold = bk.point(bk.diagram(model, {"label": (-1, 1)}), "LP1")
    assert len(bk.sensitivity(model, fold)) == len(NAMES) - 1


def test_every_name_as_a_state(tmp_path):
    start, size = dict.fromkeys(NAMES, 2.0), len(NAMES)
    model = bk.Model.from_function(lambda u, p: p.x - u, NAMES, {"x": 1}, start=start)
    model, few = model.replace(domain=dict.fromkeys(NAMES, (0, 3))), bk.Options(starts=4)
    run = bk.simulate(model, start, np.linspace(0, 30, 31))
    assert len(bk.transients(model, run).columns.unique()) > size
    steady = bk.equilibria(model, options=few)
    for result in (run, steady, bk.attractor(model), bk.continuation(model, {"x": (1, 2)})):
        assert len(check(result, tmp_path).columns) > size


@pytest.mark.parametrize("pair", pairs(PORTRAIT), ids="-".join)
def test_basins_of_states_named_like_the_portrait(pair, tmp_path):
    def ring(u, p):
        return (1 - (u**2).sum()) * u + u[::-1] * np.array([-1, 1])

    result = bk.basins(bk.Model.from_function(ring, pair), dict.fromkeys(pair, [0.5, 1.5]))
    assert names_in(result) - {*result.basin.dims} <= {*PORTRAIT, *_RESERVED}
    assert result.flow.dims == ("flow_x", "flow_y", "state") and result.curve_kind.size
    assert check(result, tmp_path, pair)["basin"].tolist() == [0] * 4
    ax = bk.plot(result, Figure().add_subplot(), x=result.basin.dims[1])
    assert ax.get_xlabel() == pair[1]
