"""The graph of a sparse symmetric matrix, and distances in it."""

from typing import NamedTuple

import numpy as np

from stdist._kernels.jit import kernel, subroutine


class Graph(NamedTuple):
    """Node ``v`` touches ``neighbours[starts[v]:starts[v + 1]]``, itself included.

    ``entries`` gives each such link's place among the matrix's stored values.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    entries: np.ndarray


def build_graph(indptr: np.ndarray, indices: np.ndarray) -> Graph:
    """Mirror a lower triangle in CSC form, whose columns each begin with the diagonal."""
    size = len(indptr) - 1
    links = 2 * len(indices) - size
    graph = Graph(np.zeros(size + 1, np.uint32), np.empty(links, np.uint32), np.empty(links, np.uint32))
    if not _mirror(indptr, indices, *graph, np.zeros(size, np.uint32)):
        raise ValueError("the pattern must be a sorted lower triangle with its diagonal and no duplicates")
    return graph


@kernel
def _mirror(
    indptr: np.ndarray,
    indices: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    entries: np.ndarray,
    cursor: np.ndarray,
) -> bool:
    size = len(cursor)
    for column in range(size):
        begin, end = indptr[column], indptr[column + 1]
        if begin >= end or end > len(indices) or indices[begin] != column:
            return False
        for entry in range(begin + 1, end):
            if indices[entry] <= indices[entry - 1] or indices[entry] >= size:
                return False
            cursor[indices[entry]] += 1
        starts[column + 1] = starts[column] + cursor[column] + end - begin
        cursor[column] = starts[column]
    for column in range(size):
        link = cursor[column]
        for entry in range(indptr[column], indptr[column + 1]):
            row = indices[entry]
            neighbours[link], entries[link] = row, entry
            link += 1
            mirrored = cursor[row]
            neighbours[mirrored], entries[mirrored] = column, entry
            cursor[row] = mirrored + 1
    return True


@kernel
def find_reach(starts: np.ndarray, neighbours: np.ndarray, key: np.ndarray, reach: np.ndarray) -> None:
    """Set ``reach`` to the largest ``key`` among each node and its neighbours."""
    for node in range(len(key)):
        largest = key[node]
        for link in range(starts[node], starts[node + 1]):
            largest = max(largest, key[neighbours[link]])
        reach[node] = largest


@subroutine
def measure_levels(
    graph: Graph, nodes: np.ndarray, waiting: np.ndarray, level: np.ndarray, queue: np.ndarray
) -> None:
    """Search one part breadth first from its last node, and leave ``nodes`` in the order of visit.

    Each further component is entered at its last node and given levels beyond all earlier ones.
    ``waiting`` is scratch space, all false before and after.
    """
    starts, neighbours, _ = graph
    for index in range(len(nodes)):
        waiting[nodes[index]] = True
    head = tail = 0
    depth = -2
    for index in range(len(nodes) - 1, -1, -1):
        seed = nodes[index]
        if not waiting[seed]:
            continue
        waiting[seed], level[seed], queue[tail] = False, depth + 2, seed
        tail += 1
        while head < tail:
            node = queue[head]
            head += 1
            depth = level[node]
            for link in range(starts[node], starts[node + 1]):
                other = neighbours[link]
                if waiting[other]:
                    waiting[other], level[other], queue[tail] = False, depth + 1, other
                    tail += 1
    for index in range(len(nodes)):
        nodes[index] = queue[index]
