"""A table in memory goes wherever a catalogue does."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import MaskedColumn, Table

import daskrecon as dr

GRID = dr.Grid((3, 4, 5), (30.0, 40.0, 50.0))
POSITIONS = np.random.default_rng(0).random((200, 3)) * GRID.box
COUNTS = np.histogramdd(POSITIONS, GRID.shape, [(0, side) for side in GRID.box])[0]
AT_ROWS = COUNTS[tuple((POSITIONS // 10).astype(int).T)]
COLUMNS = {"Z": POSITIONS[:, 2], "id": np.arange(200), "X": POSITIONS[:, 0], "Y": POSITIONS[:, 1]}
FORMS = {
    "dict": dict,
    "Table": Table,
    "records": lambda columns: Table(columns).as_array(),
    "DataFrame": pd.DataFrame,
    "dask DataFrame": lambda columns: dd.from_pandas(pd.DataFrame(columns), 3),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_painted_and_read_out(form):
    table = FORMS[form](COLUMNS)
    np.testing.assert_array_equal(dr.paint(table, GRID), COUNTS)
    np.testing.assert_array_equal(dr.readout(COUNTS, GRID, table).compute(), AT_ROWS)
    box = dr.grid_box(table, mesh=GRID.shape, box=GRID.box)
    np.testing.assert_array_equal(box["counts"], COUNTS)
    columns = dr.readout_catalog(dr.Meshes(GRID, {"delta": COUNTS}), table)
    np.testing.assert_array_equal(columns["delta"].compute(), AT_ROWS)
    ours, plain = (dr.subsample(rows, 0.5, seed=1).positions for rows in (table, POSITIONS))
    np.testing.assert_array_equal(ours.compute(), plain.compute())


def test_lazy_columns_are_not_gathered():
    def unreadable(block):
        raise AssertionError("computed")

    column = da.zeros(9, chunks=3).map_blocks(unreadable, meta=np.empty(0))
    frame = dd.from_dask_array(da.stack([column] * 3, axis=1).rechunk({1: 3}), columns=list("xyz"))
    for table in (frame, dict.fromkeys("xyz", column)):
        assert dr.readout(COUNTS, GRID, table).numblocks == (3,)


def test_a_tables_units_and_gaps_are_not_dropped():
    table = Table(POSITIONS * 1000, names=list("xyz"), units=[units.kpc] * 3)
    with pytest.raises(dr.InputError, match="x is in kpc, not Mpc/h"):
        dr.paint(table, GRID)
    np.testing.assert_array_equal(dr.paint(dr.read_catalog(table, hubble=1.0), GRID), COUNTS)
    table = Table(COLUMNS)
    table["X"] = MaskedColumn(table["X"], mask=table["id"] == 3)
    with pytest.raises(dr.InputError, match="X: a masked array"):
        dr.paint(table, GRID)


def test_a_box_records_its_weights_and_thinning():
    catalog = dr.subsample(dr.read_catalog(COLUMNS, weights="id"), 0.5, seed=3)
    attrs = dr.grid_box(catalog, mesh=2, box=50).attrs
    assert (attrs["weights"], attrs["subsample"], attrs["subsample_seed"]) == ("id", 0.5, 3)
