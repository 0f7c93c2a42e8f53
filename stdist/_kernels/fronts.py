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
    children: np.ndarray  # Two for each supernode, or -1.
    border_starts: np.ndarray
    border: np.ndarray  # Ascending rows of the permuted matrix.
    in_parent: np.ndarray  # The same rows' places in the parent's front.
    entry_starts: np.ndarray
    entries: np.ndarray  # Places among the matrix's stored values.
    in_front: np.ndarray  # The same values' places in the front's lower triangle.
    factor_starts: np.ndarray
    front_offsets: np.ndarray  # Each front's place in the inversion's workspace, after its ancestors.
    update_offsets: np.ndarray  # Each border's place in the factorisation's workspace.
    column_offsets: np.ndarray  # The pivot columns' place there, after the children's borders.


def build_fronts(graph: Graph, dissection: Dissection, rank: np.ndarray) -> Fronts:
    """Lay out the factorisation of a matrix with this graph; ``rank`` inverts the order."""
    order, first, parent = dissection
    count, pivots = len(parent), np.diff(first)
    owner = np.repeat(np.arange(count, dtype=np.uint32), pivots)[rank]
    sizes = np.zeros(count, np.int64)
    _walk_rows(graph, dissection, owner, np.full(count, -1), sizes, np.empty(0, np.uint32))
    border_starts = np.append(0, np.cumsum(sizes))
    border = np.empty(border_starts[-1], np.uint32)
    _walk_rows(graph, dissection, owner, np.full(count, -1), border_starts[:-1].copy(), border)

    height = pivots + sizes
    full, rest = np.divmod(pivots, PANEL)
    stored = pivots * height - PANEL * full * (PANEL * (full - 1) // 2 + rest)
    entries, in_front = np.empty((2, (len(graph.entries) + len(order)) // 2 + 1), np.uint32)
    fronts = Fronts(
        first=first,
        parent=parent,
        children=np.full((count, 2), -1),
        border_starts=border_starts,
        border=border,
        in_parent=np.empty_like(border),
        entry_starts=np.zeros(count + 1, np.int64),
        entries=entries[:-1],  # `_map_fronts` writes one place ahead.
        in_front=in_front[:-1],
        factor_starts=np.append(0, np.cumsum(stored)),
        front_offsets=np.zeros(count, np.int64),
        update_offsets=np.zeros(count, np.int64),
        column_offsets=np.zeros(count, np.int64),
    )
    _place_fronts(fronts, height, sizes**2)
    _map_fronts(graph, order, rank, fronts, np.zeros_like(rank), entries, in_front)
    return fronts


@kernel
def _walk_rows(
    graph: Graph,
    dissection: Dissection,
    owner: np.ndarray,
    seen: np.ndarray,
    cursor: np.ndarray,
    border: np.ndarray,
) -> None:
    """Advance each supernode's ``cursor`` past its border rows, and store them unless ``border`` is empty.

    A row borders every supernode on the way from one of its entries' columns up to its own. Rows
    arrive in ascending order, so nothing needs sorting.
    """
    starts, neighbours, _ = graph
    order, _, parent = dissection
    for row in range(len(order)):
        node = order[row]
        own = owner[node]
        for link in range(starts[node], starts[node + 1]):
            supernode = np.int64(owner[neighbours[link]])
            while (supernode < own) & (seen[supernode] != row):
                seen[supernode] = row
                if len(border):
                    border[cursor[supernode]] = row
                cursor[supernode] += 1
                supernode = parent[supernode]


@kernel
def _map_fronts(
    graph: Graph,
    order: np.ndarray,
    rank: np.ndarray,
    fronts: Fronts,
    place: np.ndarray,
    entries: np.ndarray,
    in_front: np.ndarray,
) -> None:
    """Find where the matrix's entries and the children's border rows lie in each front."""
    starts, neighbours, link_entries = graph
    first, border_starts, border = fronts.first, fronts.border_starts, fronts.border
    slot = 0
    for node in range(len(first) - 1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        for index in range(pivots):
            place[first[node] + index] = index
        for index in range(size):
            place[border[border_starts[node] + index]] = pivots + index
        for side in range(2):
            child = fronts.children[node, side]
            if child >= 0:
                for index in range(border_starts[child], border_starts[child + 1]):
                    fronts.in_parent[index] = place[border[index]]
        for column in range(first[node], first[node + 1]):
            top = (column - first[node]) * (pivots + size)
            for link in range(starts[order[column]], starts[order[column] + 1]):
                row = rank[neighbours[link]]
                entries[slot], in_front[slot] = link_entries[link], top + place[row]
                slot += row >= column
        fronts.entry_starts[node + 1] = slot


@kernel
def _place_fronts(fronts: Fronts, height: np.ndarray, update_sizes: np.ndarray) -> None:
    """Share out the workspaces: a node's space is free again once its parent is done."""
    parent, children, count = fronts.parent, fronts.children, len(height)
    for node in range(count - 1):
        children[parent[node], int(children[parent[node], 0] >= 0)] = node
    for node in range(count - 1, -1, -1):
        free = fronts.update_offsets[node] + update_sizes[node]
        for side in range(2):
            child = children[node, side]
            if child >= 0:
                fronts.front_offsets[child] = fronts.front_offsets[node] + height[node] * height[node]
                fronts.update_offsets[child] = free
                free += update_sizes[child]
        fronts.column_offsets[node] = free
