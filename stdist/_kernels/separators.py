"""The smallest set of nodes whose removal breaks every edge across a cut.

The edges across a cut form a bipartite graph, so by König's theorem a maximum matching gives a
minimum vertex cover. One side's boundary would be far larger wherever a coarse lattice's node
touches many fine ones.
"""

from typing import Any, NamedTuple

import numpy as np

from stdist._kernels.graphs import Graph
from stdist._kernels.jit import subroutine

_FREE = -1
_EXHAUSTED = -2


class Matching(NamedTuple):
    """Scratch space. Nodes left of the cut are numbered as they are met; the others keep their number."""

    left: np.ndarray  # The node behind each left number.
    starts: np.ndarray  # Where its edges begin in `across`.
    across: np.ndarray
    partner: np.ndarray  # Of a left number: a right node, or _FREE.
    mate: np.ndarray  # Of a right node: a left number, or _FREE.
    source: np.ndarray  # Of a right node: the left number that the search came from, _FREE or _EXHAUSTED.
    queue: np.ndarray


def allocate_matching(graph: Graph) -> Matching:
    """Scratch space for any cut of ``graph``."""
    left, starts, partner, mate, source, queue = np.full((6, len(graph.starts)), _FREE, np.int32)
    across = np.empty(len(graph.neighbours) // 2 + 1, np.uint32)
    return Matching(left, starts, across, partner, mate, source, queue)


@subroutine
def _augment(matching: Matching, root: int) -> None:
    """Match left number ``root`` along an alternating path, or mark all that it reaches as exhausted."""
    _, starts, across, partner, mate, source, queue = matching
    head = tail = 0
    current, end = root, _FREE
    while True:
        for edge in range(starts[current], starts[current + 1]):
            other = across[edge]
            if source[other] == _FREE:
                source[other], queue[tail] = current, other
                tail += 1
                if mate[other] == _FREE:
                    end = other
                    break
        if end != _FREE or head == tail:
            break
        current = mate[queue[head]]
        head += 1
    mark = _EXHAUSTED if end == _FREE else _FREE
    while end != _FREE:
        current = source[end]
        mate[end] = current
        partner[current], end = end, partner[current]
    for index in range(tail):
        source[queue[index]] = mark


@subroutine
def cover_cut(
    graph: Graph, nodes: Any, size: int, key: Any, reach: Any, threshold: int, matching: Matching, cover: Any
) -> int:
    """Write a minimum cover of one part's edges from ``key < threshold`` to the rest; return its size.

    ``reach`` bounds the keys of a node's neighbours, and those outside the part have keys below any
    threshold. Of equal covers, the leftmost is chosen.
    """
    links, neighbours, _ = graph
    left, starts, across, partner, mate, source, _ = matching
    count = edges = 0
    starts[0] = 0
    for index in range(size):
        node = nodes[index]
        if not key[node] < threshold <= reach[node]:
            continue
        for link in range(links[node], links[node + 1]):
            other = neighbours[link]
            across[edges] = other
            edges += key[other] >= threshold
        if edges == starts[count]:
            continue
        left[count], partner[count], starts[count + 1] = node, _FREE, edges
        for edge in range(starts[count], edges):
            if mate[across[edge]] == _FREE:
                mate[across[edge]], partner[count] = count, across[edge]
                break
        count += 1
    for number in range(count):
        if partner[number] == _FREE:
            _augment(matching, number)
    width = 0
    for number in range(count):
        other = partner[number]
        if other != _FREE:
            cover[width] = other if source[other] == _EXHAUSTED else left[number]
            mate[other] = source[other] = _FREE
            width += 1
    return width
