import numpy as np
import pytest
from dask.utils import key_split
from distributed import get_task_stream

from daskrecon.engine import graph
from daskrecon.engine.chunks import as_pencils, plan_layout, regions
from daskrecon.engine.halos import each_with_halo


def padded(region, first, halo, second):
    where = tuple(slice(s.start - halo, s.stop + halo) for s in region)
    return first.window(where), second.window(where, np.float64)


def check(split, halo):
    mesh = np.arange(13 * 9 * 5, dtype=np.int16).reshape(13, 9, 5)
    layout = plan_layout(mesh.shape, split=split)
    a, b = (graph.from_dask(as_pencils(m, layout)) for m in (mesh, -mesh))
    found = graph.evaluate(*each_with_halo(padded, layout, halo, a, halo, b))
    whole = np.pad(mesh, halo, mode="wrap")
    for region, (first, second) in zip(regions(layout.chunks), found, strict=True):
        expected = whole[tuple(slice(s.start, s.stop + 2 * halo) for s in region)]
        np.testing.assert_array_equal(first, expected, strict=True)
        np.testing.assert_array_equal(second, -expected.astype(np.float64), strict=True)


@pytest.mark.parametrize("halo", [0, 1, 3, 11])
@pytest.mark.parametrize("split", [(1, 1), (2, 1), (3, 2), ((1, 2, 9, 1), (8, 1))])
def test_windows_are_those_of_the_wrapped_mesh(split, halo):
    check(split, halo)


@pytest.mark.parametrize("halo", [3, 11])
def test_rims_travel_between_workers(client, halo):
    check(((1, 2, 9, 1), (8, 1)), halo)


def test_no_slow_task_begins_before_all_rims_are_cut(client):
    layout = plan_layout((12, 12, 4), split=(4, 3))
    mesh = graph.from_dask(as_pencils(np.ones(layout.shape), layout))
    with get_task_stream(client) as stream:
        graph.evaluate(*each_with_halo(padded, layout, 1, mesh, 1, mesh, slow=True))
    names = [key_split(task["key"]) for task in stream.data]
    # The mesh is not held, so its own tasks run again, in any order among the slow ones.
    order = [name for name in names if name in ("getitem", "with_halo")]
    assert order == ["getitem"] * 12 * 8 + ["with_halo"] * 12
