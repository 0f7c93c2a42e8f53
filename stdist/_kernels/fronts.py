"""Symbolic analysis: the rows of each dense front, and where every number goes.

A supernode's front is a square column-major matrix over its own columns (the pivots) followed by
the later rows that they fill (the border). Its columns of the factor L are stored as panels of up to
PANEL columns: the inverse transpose of the diagonal block, then the block below it. Every later
step is then a matrix product.
"""

from typing import NamedTuple

import numpy as np

from stdist._kernels.dissection import Dissection
from stdist._kernels.graphs import Graph
from stdist._kernels.jit import kernel

PANEL = 32


class Fronts(NamedTuple):
    """Arrays named ``*_starts`` give each supernode's slice of the arrays listed after them."""

    first: np.ndarray  # Each supernode's first pivot, and at the end the matrix's size.
    parent: np.ndarray
    border_starts: np.ndarray
    border: np.ndarray  # Ascending rows of the permuted matrix.
    in_parent: np.ndarray  # The same rows' places in the parent's front.
    entry_starts: np.ndarray
    entries: np.ndarray  # Places among the matrix's stored values.
    in_front: np.ndarray  # The same values' places in the front's lower triangle.
    factor_starts: np.ndarray
    offsets: np.ndarray  # Each front's place in a workspace that also holds its ancestors.


def build_fronts(graph: Graph, dissection: Dissection, rank: np.ndarray) -> Fronts:
    """Lay out the factorisation of a matrix with this graph; ``rank`` inverts the order."""
    order, first, parent = dissection
    count, pivots = len(parent), np.diff(first)
    owner = np.repeat(np.arange(count, dtype=np.uint32), pivots)[rank]
    border_starts, entry_starts, factor_starts, offsets = np.zeros((4, count + 1), np.int64)
    seen = np.full(count, -1)
    _count_rows(graph, dissection, rank, owner, seen, border_starts[1:], entry_starts[1:])

    full, rest = np.divmod(pivots, PANEL)
    height = pivots + border_starts[1:]
    factor_starts[1:] = pivots * height - PANEL * full * (PANEL * (full - 1) // 2 + rest)
    for starts in (border_starts, entry_starts, factor_starts):
        np.cumsum(starts, out=starts)
    border, in_parent = np.empty((2, border_starts[-1]), np.uint32)
    entries, in_front = np.empty((2, entry_starts[-1]), np.uint32)
    fronts = Fronts(
        first,
        parent,
        border_starts,
        border,
        in_parent,
        entry_starts,
        entries,
        in_front,
        factor_starts,
        offsets[1:],
    )
    seen[:] = -1
    _place_rows(graph, order, fronts, rank, owner, height, seen, pivots - 1, entry_starts.copy())
    return fronts


@kernel
def _count_rows(
    graph: Graph,
    dissection: Dissection,
    rank: np.ndarray,
    owner: np.ndarray,
    seen: np.ndarray,
    border_sizes: np.ndarray,
    entry_counts: np.ndarray,
) -> None:
    """A row borders every supernode on the way from one of its entries' columns up to its own."""
    starts, neighbours, _ = graph
    order, _, parent = dissection
    for row in range(len(order)):
        node = order[row]
        seen[owner[node]] = row
        for link in range(starts[node], starts[node + 1]):
            other = neighbours[link]
            if rank[other] <= row:
                supernode = np.int64(owner[other])
                entry_counts[supernode] += 1
                while seen[supernode] != row:
                    seen[supernode] = row
                    border_sizes[supernode] += 1
                    supernode = parent[supernode]


@kernel
def _place_rows(
    graph: Graph,
    order: np.ndarray,
    fronts: Fronts,
    rank: np.ndarray,
    owner: np.ndarray,
    height: np.ndarray,
    seen: np.ndarray,
    place: np.ndarray,
    cursor: np.ndarray,
) -> None:
    """Repeat the walk of `_count_rows`. Rows arrive in ascending order, so nothing needs sorting."""
    starts, neighbours, link_entries = graph
    first, parent, border_starts, border, in_parent, _, entries, in_front, _, offsets = fronts
    for row in range(len(order)):
        node = order[row]
        own = owner[node]
        seen[own], place[own] = row, row - first[own]
        for link in range(starts[node], starts[node + 1]):
            other = neighbours[link]
            if rank[other] > row:
                continue
            home = owner[other]
            supernode = np.int64(home)
            while seen[supernode] != row:
                seen[supernode] = row
                place[supernode] += 1
                slot = border_starts[supernode + 1] - height[supernode] + place[supernode]
                supernode = parent[supernode]
                border[slot], in_parent[slot] = row, place[supernode] + (seen[supernode] != row)
            slot = cursor[home]
            cursor[home] = slot + 1
            entries[slot] = link_entries[link]
            in_front[slot] = (rank[other] - first[home]) * height[home] + place[home]
    for child in range(len(parent) - 2, -1, -1):
        above = parent[child]
        offsets[child] = offsets[above] + height[above] * height[above]
