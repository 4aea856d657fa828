"""Outputs in results and tables, and what differentiating an analysis says."""

import jax
import numpy as np
import pytest

import bifkit as bk

MODEL = bk.example("brusselator").replace(outputs={"flux": "x^2*y"})


def test_the_table_of_a_diagram_has_the_outputs():
    table = bk.table(bk.diagram(MODEL, {"b": (1, 3)}))
    steady, cycles = (table[table.kind == kind] for kind in ("equilibrium", "cycle"))
    np.testing.assert_allclose(steady.flux, steady.b * MODEL.parameters["a"], rtol=1e-9)
    assert (cycles.flux_max >= cycles.flux_min).all()
    assert cycles.flux_max.max() > 2 * steady.flux.max()


def test_the_table_of_a_run_has_the_outputs():
    table = bk.table(bk.simulate(MODEL, [1, 1], np.linspace(0, 5, 11)))
    assert len(table) == 11
    np.testing.assert_allclose(table.flux, table.x**2 * table.y)


def test_a_gradient_through_an_analysis_points_to_sensitivity():
    with pytest.raises(bk.BifkitError, match="sensitivity"):
        jax.grad(lambda b: bk.equilibria(MODEL.with_parameters(b=b)).states[0, 1].item())(1.5)
