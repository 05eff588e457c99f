"""Friends of friends in shells against all pairs at once, and the collapse of groups."""

import dask.array as da
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import daskrecon as dr
from daskrecon.flows.friends import ACROSS, ALONG, link_friends
from daskrecon.flows.groups import collapse, find_groups


def fingers(seed):
    """Clumps drawn out along the line of sight, from the observer's own place outwards."""
    rng = np.random.default_rng(seed)
    centres = np.repeat(rng.normal(size=(60, 3)) * rng.uniform(0, 40, (60, 1)), 15, axis=0)
    points = centres + rng.normal(0, 0.4, centres.shape)
    points *= 1 + rng.normal(0, 7, (900, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return rng.permutation(points), rng.uniform(3, 8, 900)


def crowds(seed):
    """Tight clumps about a linking length apart, so that few pairs join any two of them."""
    rng = np.random.default_rng(seed)
    centres = np.repeat(rng.uniform([-3, -3, 40], [3, 3, 60], (45, 3)), 20, axis=0)
    return rng.permutation(centres + rng.normal(0, [0.05, 0.05, 0.6], (900, 3))), np.full(900, 6.0)


@pytest.mark.parametrize(
    ("make", "chunks", "shell_rows"),
    [(fingers, 900, 10**6), (fingers, (1, 500, 0, 399), 40), (crowds, 400, 300)],
)
def test_groups_are_those_of_all_pairs(make, chunks, shell_rows, scheduler):
    points, spacing = make(int(shell_rows == 40))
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


@pytest.mark.parametrize("widest", [6.0, 10.0])
def test_the_pairs_of_a_rich_cluster_are_not_tried(widest):
    tried = {}
    for members in (20_000, 200_000):
        points = np.random.default_rng(0).normal([0, 0, 75], [0.5, 0.5, 9], (members, 3))
        spacing = np.r_[widest, np.full(members - 1, 6.0)]
        groups, tried[members] = link_friends(points, np.linalg.norm(points, axis=1), spacing)
        assert np.bincount(groups).max() > 0.99 * members
    assert tried[200_000] < 12 * tried[20_000]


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
