"""Friends of friends in shells against all pairs at once, and the collapse of groups."""

import dask.array as da
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import daskrecon as dr
from daskrecon.flows.groups import ACROSS, ALONG, collapse, find_groups


def fingers(seed):
    """Clumps drawn out along the line of sight, from the observer's own place outwards."""
    rng = np.random.default_rng(seed)
    centres = np.repeat(rng.normal(size=(60, 3)) * rng.uniform(0, 40, (60, 1)), 15, axis=0)
    points = centres + rng.normal(0, 0.4, centres.shape)
    points *= 1 + rng.normal(0, 7, (900, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return rng.permutation(points), rng.uniform(3, 8, 900)


@pytest.mark.parametrize(
    ("seed", "chunks", "shell_rows"), [(0, 900, 10**6), (1, (1, 500, 0, 399), 40)]
)
def test_groups_are_those_of_all_pairs(seed, chunks, shell_rows, scheduler, monkeypatch):
    monkeypatch.setattr("daskrecon.flows.groups._QUERY_ROWS", 50)
    points, spacing = fingers(seed)
    points[7], spacing[11] = np.nan, np.nan
    r = np.linalg.norm(points, axis=1)
    towards, limit = points / r[:, None], np.minimum.outer(spacing, spacing)
    across = np.linalg.norm(towards[:, None] - towards, axis=2) * np.add.outer(r, r) / 2
    friends = (across < ACROSS * limit) & (np.abs(np.subtract.outer(r, r)) < ALONG * limit)
    expected = connected_components(friends)[1]
    assert np.bincount(expected).max() > 10

    columns = da.from_array(points, (chunks, 3)), da.from_array(spacing, (chunks,))
    found = find_groups(*columns, shell_rows).compute()
    np.testing.assert_array_equal(found == 0, np.bincount(expected)[expected] == 1)
    found = np.where(found == 0, -np.arange(900) - 1, found)
    np.testing.assert_array_equal(np.equal.outer(found, found), np.equal.outer(expected, expected))


def test_members_go_to_their_mean_distance_whatever_partition_they_are_in():
    points = np.array(
        [[40, 0, 0], [0, 9, 0], [50, 0, 0], [0, 0, 5], [0, 11, 0], [0, 0, 7.0], [63, 0, 0]]
    )
    labels = da.from_array(np.array([70, 2**52, 70, -1, 2**52, -1, 70]), 2)
    triples, pairs = (collapse(da.from_array(points, (2, 3)), labels, n).compute() for n in (3, 2))
    points[[0, 2, 6], 0] = 51
    np.testing.assert_allclose(triples, points)
    points[[1, 4], 1] = 10
    np.testing.assert_allclose(pairs, points)


def test_a_label_used_across_the_sky_is_refused():
    points = da.from_array(np.array([[100.0, 0, 0], [0, 100, 0]]))
    with pytest.raises(dr.InputError, match="no label used twice"):
        collapse(points, da.ones(2, dtype=int), 2).compute()
