"""Groups of galaxies in redshift space, and their centres.

Friends of friends runs in radial shells, each with a copy of the galaxies just behind it. Only the
rows that two shells share meet in one task, so no task holds the catalogue.
"""

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.engine import graph
from daskrecon.flows.friends import ALONG, link_friends
from daskrecon.gridding.rows import as_column, components, length, rows_by_key
from daskrecon.sky.radial import SHELL_EDGES, count_shells

# Mpc/h. The links then reach a rich cluster's radius and its 1,300 km/s. In a sparser survey,
# longer ones would join galaxies that no halo holds together.
WIDEST_SPACING = 10.0
# Pairs and triples of friends are too often chance.
FEWEST_FRIENDS = 4

_SHELL_ROWS, _LINKS_IN_A_SHELL = 2**18, 3
# Mpc/h across the line of sight: several times the largest cluster.
_WIDEST_GROUP = 20.0
# A row's id is its partition's number, shifted by this, plus its place there, counted from 1.
_SHIFT = 32


def find_groups(positions: da.Array, spacing: da.Array, shell_rows: int = _SHELL_ROWS) -> da.Array:
    """A label for each row, shared with its friends and theirs; 0 for a row with none.

    `positions` is (n, 3) about the observer, and `spacing` the mean distance between galaxies at
    each, in Mpc/h. Two are friends within `ACROSS` and `ALONG` of the smaller spacing. Rows with
    NaN have no friends. Reads `positions` once now, and again when the result is computed.
    """
    blocks = graph.from_dask(positions)
    spacings = graph.from_dask(spacing)
    counts, closest = graph.evaluate(
        graph.total(graph.each(_count, blocks)), graph.Node(min, list(graph.each(_least, spacings)))
    )
    edges = _shell_edges(counts, shell_rows, ALONG * closest)
    numbers = graph.generate(int, range(len(blocks)))
    sent = graph.each(_into_shells, blocks, spacings, numbers, edges)
    shells = [
        graph.Node(_link, _pieces(sent, i), edges[i], edges[i + 1]) for i in range(len(edges) - 1)
    ]
    joins = graph.Node(_join, [shell.item(1) for shell in shells])
    named = graph.Field(graph.Node(_name, shell.item(0), joins, len(blocks)) for shell in shells)
    labels = graph.Field(
        graph.Node(_spread, node.item(-1), _pieces(named, i)) for i, node in enumerate(sent)
    )
    return as_column(labels, positions, dtype=np.int64)


def collapse(positions: da.Array, labels: da.Array, fewest: int) -> da.Array:
    """`positions`, with the members of each group of `fewest` or more at its centre. Lazy.

    That is their mean direction and mean distance. A label of 0 or less means no group. When
    computed, raises InputError for a group too wide to be one.
    """
    blocks = graph.from_dask(positions)
    numbers = graph.generate(int, range(len(blocks)))
    sent = graph.each(_by_label, blocks, graph.from_dask(labels), numbers, len(blocks))
    centres = graph.Field(
        graph.Node(_centres, _pieces(sent, i), fewest, len(blocks)) for i in range(len(blocks))
    )
    moved = graph.Field(
        graph.Node(_replaced, block, _pieces(centres, i), home=block.home)
        for i, block in enumerate(blocks)
    )
    return as_column(moved, positions, vector=True, dtype=positions.dtype)


def _pieces(senders: graph.Field, index: int) -> list[graph.Node]:
    return [sender.item(index) for sender in senders]


def _ids(rows: np.ndarray, partition: int) -> np.ndarray:
    return (partition << _SHIFT) + rows + 1


def _rows(ids: np.ndarray) -> np.ndarray:
    return ids % 2**_SHIFT - 1


def _joined(pieces: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(column) for column in zip(*pieces, strict=True)]


def _count(positions: np.ndarray) -> np.ndarray:
    distance = length(positions)
    return count_shells(distance[np.isfinite(distance)], None)


def _least(spacing: np.ndarray) -> float:
    return float(np.nanmin(spacing, initial=WIDEST_SPACING))


def _shell_edges(counts: np.ndarray, shell_rows: int, link: float) -> np.ndarray:
    """Shells of about `shell_rows`, and thin enough that an angle is much one length in each."""
    within = np.cumsum(counts)
    full = SHELL_EDGES[np.searchsorted(within, np.arange(shell_rows, within[-1], shell_rows))]
    # Each shell copies the rows within a link behind it, so a thin one would be mostly copies.
    thinnest = _LINKS_IN_A_SHELL * link
    full = thinnest * np.round(full / thinnest)
    doubling = 2.0 ** np.arange(2, 15)
    farthest = SHELL_EDGES[np.searchsorted(within, within[-1])]
    return np.unique([0, *full, *doubling[doubling < farthest], np.inf])


def _into_shells(
    positions: np.ndarray, spacing: np.ndarray, partition: int, edges: np.ndarray
) -> list[list[np.ndarray] | int]:
    """The rows for each shell: its own and those that may have a friend in it. Last, the length."""
    rows = np.flatnonzero(np.isfinite(length(positions) + spacing))
    distance = length(positions[rows].astype(np.float64))
    reach = np.maximum(distance - ALONG * spacing[rows], 0)
    first, home = np.searchsorted(edges, [reach, distance], side="right") - 1
    copies = home - first + 1
    shells = np.repeat(home + 1 - np.cumsum(copies), copies) + np.arange(copies.sum())
    rows = np.repeat(rows, copies)
    columns = _ids(rows, partition), positions[rows], spacing[rows]
    return [*rows_by_key(shells, len(edges) - 1, *columns), len(positions)]


def _link(pieces: list[list[np.ndarray]], near: float, far: float) -> tuple[np.ndarray, np.ndarray]:
    """(id, least id of its group) for a shell's linked rows, and for those that others hold too."""
    ids, positions, spacing = _joined(pieces)
    distance = length(positions.astype(np.float64))
    groups = link_friends(positions, distance, spacing)[0] if ids.size else ids
    least = np.full_like(ids, ids.max(initial=0))
    np.minimum.at(least, groups, ids)
    linked = np.bincount(groups)[groups] > 1
    shared = (distance >= far) | (distance - ALONG * spacing < near)
    links = np.stack([ids, least[groups]])
    return links[:, linked], links[:, linked & shared]


def _join(links: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids that shells use as labels and that must change, and what each becomes."""
    ids, places = np.unique(np.concatenate(links, axis=1).ravel(), return_inverse=True)
    members, labels = places.reshape(2, -1)
    _, first, groups = np.unique(
        components(members, labels, ids.size), return_index=True, return_inverse=True
    )
    labels = np.unique(labels)
    least = first[groups[labels]]
    return ids[labels[least != labels]], ids[least[least != labels]]


def _name(
    links: np.ndarray, joins: tuple[np.ndarray, np.ndarray], partitions: int
) -> list[list[np.ndarray]]:
    (ids, labels), (old, new) = links.copy(), joins
    changed = np.isin(labels, old)
    labels[changed] = new[np.searchsorted(old, labels[changed])]
    return rows_by_key(ids >> _SHIFT, partitions, ids, labels)


def _spread(rows: int, pieces: list[list[np.ndarray]]) -> np.ndarray:
    ids, found = _joined(pieces)
    labels = np.zeros(rows, np.int64)
    labels[_rows(ids)] = found
    return labels


def _by_label(
    positions: np.ndarray, labels: np.ndarray, partition: int, partitions: int
) -> list[list[np.ndarray]]:
    rows = np.flatnonzero((labels > 0) & np.isfinite(length(positions)))
    # Scrambled, since a catalogue's labels may all be multiples of ten.
    scrambled = labels[rows].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
    keys = scrambled.astype(np.intp) % partitions
    return rows_by_key(keys, partitions, _ids(rows, partition), labels[rows], positions[rows])


def _centres(
    pieces: list[list[np.ndarray]], fewest: int, partitions: int
) -> list[list[np.ndarray]]:
    ids, labels, positions = _joined(pieces)
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    distance = length(positions)
    directions = positions / distance[:, None]
    towards = np.column_stack([np.bincount(groups, part) for part in directions.T])
    towards = (towards / length(towards)[:, None])[groups]
    mean = (np.bincount(groups, distance) / sizes)[groups]
    offset = length(directions - towards) * mean
    if offset.max(initial=0) > _WIDEST_GROUP:
        raise InputError(
            f"a group of {sizes[groups[offset.argmax()]]:,} has a member {offset.max():.0f} Mpc/h "
            "to the side of its centre, so it is no group; check that --groups names a column of "
            "groups, with 0 for none and no label used twice, or pass --groups=none"
        )
    big = sizes[groups] >= fewest
    return rows_by_key(ids[big] >> _SHIFT, partitions, ids[big], (towards * mean[:, None])[big])


def _replaced(positions: np.ndarray, pieces: list[list[np.ndarray]]) -> np.ndarray:
    ids, centres = _joined(pieces)
    moved = positions.copy()
    moved[_rows(ids)] = centres
    return moved
