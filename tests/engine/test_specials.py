"""Special points are the same as objects and as a table."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._engine.specials import Special, Specials, SpecialTable

POINTS = st.builds(
    Special,
    st.sampled_from(["", "LP", "HB"]),
    st.sampled_from(["", "fold"]),
    st.dictionaries(st.sampled_from("abc"), st.floats(-9, 9)),
    st.floats(0, 1).map(lambda x: np.array([x, 2 * x])),
    st.none() | st.floats(0, 1).map(lambda x: np.full((1, 2), x)),
)


def plain(point):
    saddles = None if point.saddles is None else point.saddles.tolist()
    return point.type, point.detail, [*point.coefficients.items()], [*point.error], saddles


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.lists(POINTS, max_size=4), st.booleans()), max_size=4), st.data())
def test_a_branchs_points_behave_as_a_list(groups, data):
    specials, expected = Specials(), []
    for points, as_table in groups:
        specials.extend(SpecialTable.of(points, 2) if as_table else points)
        expected += points
    tags = st.lists(st.sampled_from(range(len(expected)))) if expected else st.just([])
    for tag in data.draw(tags):
        specials[tag] = expected[tag] = data.draw(POINTS)
    for tag in data.draw(tags):
        specials[tag].type = expected[tag].type = "UZ"
    chosen = data.draw(tags)
    table, wanted = specials.table(np.array(chosen, int), 2), [expected[k] for k in chosen]
    assert len(specials) == len(expected)
    assert [*map(plain, table)] == [*map(plain, wanted)]
    assert table.texts("detail").tolist() == [each.detail for each in wanted]
    names, values = table.coefficients()
    assert names == list(dict.fromkeys(name for each in wanted for name in each.coefficients))
    for row, each in zip(values, wanted, strict=True):
        np.testing.assert_array_equal(row, [each.coefficients.get(x, np.nan) for x in names])


def test_each_member_of_a_batch_has_its_own_kind_of_point():
    model = bk.Model(
        {
            "x": "(a - 0.5)*x - y + s*x*(x^2 + y^2)",
            "y": "x + (a - 0.5)*y + s*y*(x^2 + y^2)",
            "z": "a*z + q*z^2 - s*z^3",
        },
        {"a": -1, "s": 1, "q": 0},
        domain=dict.fromkeys("xyz", (-1, 1)),
    )
    across = {"s": [-1, 1, 2], "q": [0, 0, 3]}
    points = bk.special_points(bk.continuation(model, {"a": (-1, 1)}, [0, 0, 0], across=across))
    assert points.index.tolist() == ["BP1", "HB1", "BP2", "HB2", "BP3", "HB3"]
    assert points["detail"].tolist() == [
        *("pitchfork, subcritical", "supercritical"),
        *("pitchfork, supercritical", "subcritical"),
        *("transcritical", "subcritical"),
    ]
