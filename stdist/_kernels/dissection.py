"""Nested dissection: an elimination order, and its tree of separators and leaves.

A part is cut in two along one of a few integer keys: the coordinates or, where these are absent or
all alike, distances from the two far ends of the part's graph.
"""

from typing import NamedTuple

import numpy as np

from stdist._kernels.graphs import Graph, find_reach, measure_levels
from stdist._kernels.jit import kernel, subroutine
from stdist._kernels.separators import Matching, allocate_matching, cover_cut

_LEAF = 16  # Parts up to this size are treated as dense.
_CAREFUL = 200  # Larger parts try every key; smaller ones take the widest.
_BINS = 256
_KEYS = 3
_KEY_RANGE = 2.0**29


class Dissection(NamedTuple):
    """Supernode ``s`` eliminates ``order[first[s]:first[s + 1]]``. Children precede their ``parent``.

    The last supernode is the root, with parent -1. It holds the dense rows. No supernode has more than
    two children, and any may be empty.
    """

    order: np.ndarray
    first: np.ndarray
    parent: np.ndarray


def dissect(graph: Graph, coordinates: np.ndarray | None) -> Dissection:
    """Order a graph. Nodes with a NaN coordinate go last; without coordinates, very busy ones do."""
    size = len(graph.starts) - 1
    keys, reaches = np.zeros((2, _KEYS, size), np.int32)
    if coordinates is None:
        last = np.diff(graph.starts) > 10 * np.sqrt(size)
    else:
        axes = np.ascontiguousarray(coordinates.T)
        last = ~np.isfinite(axes).all(axis=0)
        if not last.all():
            keys[: len(axes)] = _integer_keys(graph, axes, last)
            for axis in range(len(axes)):
                find_reach(graph.starts, graph.neighbours, keys[axis], reaches[axis])
    order = np.argsort(last, kind="stable").astype(np.uint32)
    first, parent = np.empty((2, 2 * size + 2), np.int64)
    first[0], parent[0] = size - np.count_nonzero(last), -1
    count = _dissect(
        graph,
        keys,
        reaches,
        order,
        first,
        parent,
        -last.astype(np.int32),
        allocate_matching(graph),
        np.empty((_KEYS + 1, size), np.uint32),
        np.empty((size + 1, 5), np.int64),
        np.empty(_BINS, np.int64),
    )
    parent = count - 1 - parent[:count][::-1]
    parent[-1] = -1
    return Dissection(order, np.append(first[:count][::-1], size), parent)


def _integer_keys(graph: Graph, axes: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Coordinates as integers from 0, scaled so that a typical edge is as long on every axis."""
    axes = np.where(last, np.nan, axes)
    axes -= np.nanmin(axes, axis=1, keepdims=True)
    links = np.linspace(0, len(graph.neighbours) - 1, 997).astype(np.uint32)
    owners = np.searchsorted(graph.starts, links, side="right") - 1
    for axis in axes:
        lengths = np.abs(axis[owners] - axis[graph.neighbours[links]])
        lengths = lengths[lengths > 0]
        axis /= np.exp(np.log(lengths).mean()) if len(lengths) else 1.0
    axes[:, last] = 0.0
    return np.rint(axes / (axes.max() or 1.0) * _KEY_RANGE)


@subroutine
def _key_range(nodes: np.ndarray, key: np.ndarray) -> tuple[int, int]:
    low = high = key[nodes[0]]
    for index in range(len(nodes)):
        value = key[nodes[index]]
        low = value if value < low else low
        high = value if value > high else high
    return low, high


@subroutine
def _place_cut(nodes: np.ndarray, key: np.ndarray, wanted: int, histogram: np.ndarray) -> tuple[int, int]:
    """A threshold with about ``wanted`` nodes below it, and how many are; 0 if all keys are equal."""
    low, high = _key_range(nodes, key)
    shift = 0
    while (high - low) >> shift >= _BINS or (high - low) >> shift >= len(nodes):
        shift += 1
    top = (high - low) >> shift
    for index in range(top + 1):
        histogram[index] = 0
    for index in range(len(nodes)):
        histogram[(key[nodes[index]] - low) >> shift] += 1
    below = cut = 0
    while cut < top and (below == 0 or 2 * below + histogram[cut] <= 2 * wanted):
        below += histogram[cut]
        cut += 1
    return low + (cut << shift), below


@subroutine
def _graph_keys(
    graph: Graph,
    nodes: np.ndarray,
    part: np.ndarray,
    keys: np.ndarray,
    reaches: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Key a part by the distance from each of two far ends, and by their difference."""
    for sweep in range(3):
        measure_levels(graph, nodes, part, keys[sweep & 1], queue)
    for index in range(len(nodes)):
        node = nodes[index]
        keys[2, node] = keys[0, node] - keys[1, node]
        for axis in range(_KEYS):
            reaches[axis, node] = keys[axis, node] + 1 + axis // 2


@subroutine
def _widest_key(nodes: np.ndarray, keys: np.ndarray) -> int:
    """The key with the widest range, or -1 if none varies."""
    widest, width = -1, 0
    for axis in range(_KEYS):
        low, high = _key_range(nodes, keys[axis])
        if high - low > width:
            widest, width = axis, high - low
    return widest


@subroutine
def _split(
    nodes: np.ndarray, part: np.ndarray, key: np.ndarray, threshold: int, cover: np.ndarray, spare: np.ndarray
) -> int:
    """Rearrange a part as left side, right side, separator; return the size of the left side."""
    label = part[nodes[0]]
    for index in range(len(cover)):
        part[cover[index]] = -1
    left = right = 0
    for index in range(len(nodes)):
        node = nodes[index]
        nodes[left] = spare[right] = node
        left += (part[node] >= 0) & (key[node] < threshold)
        right += (part[node] >= 0) & (key[node] >= threshold)
    for index in range(right):
        nodes[left + index], part[spare[index]] = spare[index], label + left
    for index in range(len(cover)):
        nodes[left + right + index] = cover[index]
    return left


@kernel
def _dissect(
    graph: Graph,
    keys: np.ndarray,
    reaches: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    parent: np.ndarray,
    part: np.ndarray,
    matching: Matching,
    covers: np.ndarray,
    stack: np.ndarray,
    histogram: np.ndarray,
) -> int:
    """Append supernodes below the root to ``first`` and ``parent``, last one first; return their count.

    ``part`` labels each node with where its part begins in ``order``, or -1 once it is placed.
    """
    spare = covers[_KEYS]
    count = depth = 1
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3], stack[0, 4] = 0, first[0], 0, 0, 0
    while depth > 0:
        depth -= 1
        begin, end, above = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        expected, by_graph = stack[depth, 3], stack[depth, 4]
        size = end - begin
        nodes = order[begin:end]
        left = right = 0
        if size > _LEAF:
            widest = _widest_key(nodes, keys)
            if widest < 0 or by_graph:
                _graph_keys(graph, nodes, part, keys, reaches, spare)
                widest, by_graph = 0, 1
            best, chosen, threshold, width = np.inf, 0, 0, 0
            for axis in range(_KEYS):
                if axis != widest and size <= _CAREFUL:
                    continue
                # The separator comes out of the left side, so the cut lies right of the middle.
                cut, below = _place_cut(nodes, keys[axis], (size + expected) // 2, histogram)
                if below == 0:
                    continue
                found = cover_cut(graph, nodes, part, keys[axis], reaches[axis], cut, matching, covers[axis])
                cost = (found + 1) / (below * (size - below))
                if cost < best:
                    best, chosen, threshold, width = cost, axis, cut, found
            left = _split(nodes, part, keys[chosen], threshold, covers[chosen][:width], spare)
            right = size - width - left
            if left * right == 0 and 3 * width >= size:
                left = right = 0  # Nearly a clique.
            expected = int(0.7 * width)
        first[count], parent[count] = begin + left + right, above
        for index in range(left + right, size):
            part[nodes[index]] = -1
        above = count
        count += 1
        for length in (left, right):
            if length > 0:
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = begin, begin + length, above
                stack[depth, 3], stack[depth, 4] = min(expected, length // 2), by_graph
                begin += length
                depth += 1
    return count
