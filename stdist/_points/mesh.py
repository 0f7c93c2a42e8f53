"""Triangular meshes graded to the sites, and their finite-element matrices."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

_MARGIN = 1.0  # In diameters of the data: far enough that the reflecting boundary is not felt.
_GROWTH = 0.7  # Edge length gained for each unit of distance from the data's bounding box.
_DEEPEST = 14
_CORNERS = np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])


class Mesh:
    """A Delaunay triangulation of about ``node_count`` nodes, finest where ``sites`` (n, 2) are densest."""

    def __init__(self, sites: np.ndarray, node_count: int) -> None:
        low, high = sites.min(axis=0), sites.max(axis=0)
        self._centre, self._diameter = (low + high) / 2, float(np.linalg.norm(high - low))
        # Rounding makes the mesh the same in any units.
        scaled = np.unique(np.round(self._scaled(sites), 9), axis=0)
        self._delaunay = Delaunay(_place_nodes(scaled, node_count))
        self.nodes = self._delaunay.points * self._diameter + self._centre
        self.triangles = self._delaunay.simplices

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) / self._diameter

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (n, 3) around each point and their barycentric weights, which are 0 off the mesh."""
        scaled = self._scaled(points)
        # The search walks from the last triangle found, so neighbours should follow each other.
        order = np.lexsort((scaled[:, 0], np.round(scaled[:, 1] * np.sqrt(len(self.nodes)))))
        triangle = np.empty(len(points), dtype=np.intp)
        triangle[order] = self._delaunay.find_simplex(scaled[order])
        affine = self._delaunay.transform[triangle]
        first_two = np.einsum("nij,nj->ni", affine[:, :2], scaled - affine[:, 2])
        weights = np.column_stack([first_two, 1 - first_two.sum(axis=1)])
        return self.triangles[triangle], np.where(triangle[:, None] >= 0, weights, 0.0)


def finite_elements(nodes: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The lumped mass (n,) and the stiffness (n, n) of linear elements; nodes are (n, 2) or (n, 3).

    With e_i the edge opposite corner i, a triangle adds area / 3 to the mass of each corner and
    e_i . e_j / (4 area) to the stiffness.
    """
    corners = nodes[triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    products = np.einsum("tid,tjd->tij", edges, edges)
    areas = np.sqrt(products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2) / 2
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), len(nodes))
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    values = (products / (4 * areas[:, None, None])).ravel()
    return mass, sparse.csr_array((values, (rows, columns)), shape=(len(nodes), len(nodes)))


def _place_nodes(sites: np.ndarray, node_count: int) -> np.ndarray:
    """Quadtree nodes, refined until there are enough; a few sites become nodes themselves."""
    tree = KDTree(sites)
    few = 3 * len(sites) <= node_count
    wanted = node_count - few * len(sites)
    # Spacing is measured over enough sites that cells grow gradually away from a cluster.
    rank = int(max(np.clip(len(sites) // 8, 3, 12), 12 * len(sites) / node_count))
    fineness = float(np.sqrt(len(sites) / node_count))
    attempts = []
    for _ in range(6):
        attempts.append(_quadtree(tree, rank, fineness, wanted))
        ratio = len(attempts[-1][0]) / wanted
        if 0.85 < ratio < 1.1:
            break
        fineness *= ratio**0.6
    centres, widths = min(attempts, key=lambda leaves: abs(np.log(len(leaves[0]) / wanted)))
    if few:
        # Sites that nearly coincide would make slivers, so only the first of them is a node.
        local_width = widths[KDTree(centres).query(sites)[1]]
        neighbours = tree.query_ball_point(sites, 0.2 * local_width)
        anchors = sites[[min(near) == site for site, near in enumerate(neighbours)]]
        centres = np.vstack([anchors, centres[KDTree(anchors).query(centres)[0] > 0.45 * widths]])
    rim = np.vstack([_CORNERS, np.eye(2), -np.eye(2)])
    return np.vstack([centres, (0.5 + _MARGIN) * rim])


def _quadtree(tree: KDTree, rank: int, fineness: float, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths of cells no wider than ``fineness`` times the local spacing of the sites."""
    widest = 5 / np.sqrt(wanted)  # Gaps between the sites are predicted too.
    centres, width = np.zeros((1, 2)), 1 + 2 * _MARGIN
    leaves, widths = [], []
    for depth in range(_DEEPEST + 1):
        spacing = tree.query(centres, [rank])[0][:, 0] * np.sqrt(np.pi / rank)
        outside = np.linalg.norm(np.maximum(np.abs(centres) - tree.maxes - width / 2, 0), axis=1)
        split = width > np.minimum(fineness * spacing, widest) + _GROWTH * outside
        if depth == _DEEPEST or len(centres) > 4 * wanted:
            split[:] = False
        leaves.append(centres[~split])
        widths.append(np.full(len(leaves[-1]), width))
        centres = (centres[split, None] + _CORNERS * width / 4).reshape(-1, 2)
        width /= 2
    return np.vstack(leaves), np.concatenate(widths)
