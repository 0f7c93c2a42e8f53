"""Finite-element matrices of a lattice, and the SPDE precision built from them."""

import numpy as np

from stdist._kernels.jit import kernel


@kernel
def lattice_stiffness(height: np.ndarray, width: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """Return the stencils of the integrals of u_x v_x, u_y v_y, u_x v_y + u_y v_x and u_xy v_xy.

    ``height`` and ``width`` are those of the quadrilaterals between the nodes. ``conductance``
    is given at the nodes, and the lowest one governs a link, so that a wall one node thick
    holds. The last integral is in units of the cell. The result is (4, rows, columns, 3, 3),
    centred on each node.
    """
    rows, columns = conductance.shape
    stencils = np.zeros((4, rows, columns, 3, 3))
    for i in range(rows - 1):
        for j in range(columns - 1):
            aspect = height[i, j] / width[i, j]
            top = min(conductance[i, j], conductance[i, j + 1])
            lowest = min(top, conductance[i + 1, j], conductance[i + 1, j + 1])
            for a in range(2):
                for b in range(2):
                    here = conductance[i + a, j + b]
                    along_x = 0.5 * aspect * min(here, conductance[i + a, j + 1 - b])
                    along_y = 0.5 / aspect * min(here, conductance[i + 1 - a, j + b])
                    across = 0.5 * lowest if a == b else -0.5 * lowest
                    stencils[0, i + a, j + b, 1, 1] += along_x
                    stencils[0, i + a, j + b, 1, 2 - 2 * b] -= along_x
                    stencils[1, i + a, j + b, 1, 1] += along_y
                    stencils[1, i + a, j + b, 2 - 2 * a, 1] -= along_y
                    stencils[2, i + a, j + b, 1, 1] += across
                    stencils[2, i + a, j + b, 2 - 2 * a, 2 - 2 * b] -= across
                    stencils[3, i + a, j + b, 1, 1] += lowest
                    stencils[3, i + a, j + b, 1, 2 - 2 * b] -= lowest
                    stencils[3, i + a, j + b, 2 - 2 * a, 1] -= lowest
                    stencils[3, i + a, j + b, 2 - 2 * a, 2 - 2 * b] += lowest
    return stencils


@kernel
def sandwich(
    indptr: np.ndarray,
    indices: np.ndarray,
    left: np.ndarray,
    middle: np.ndarray,
    right: np.ndarray,
    out_indptr: np.ndarray,
    out_indices: np.ndarray,
) -> np.ndarray:
    """Return the values of (L D R + R D L) / 2 on the pattern of L R.

    L and R are symmetric and share the CSR pattern ``indptr, indices``; D = diag(middle).
    """
    size = len(indptr) - 1
    values = np.empty(len(out_indices))
    row = np.zeros(size)
    # Unsigned indices spare Numba the test for one that counts from the end.
    for i in range(size):
        for p in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            k = np.uint32(indices[p])
            from_left, from_right = 0.5 * middle[k] * left[p], 0.5 * middle[k] * right[p]
            for q in range(np.uint32(indptr[k]), np.uint32(indptr[k + 1])):
                row[np.uint32(indices[q])] += from_left * right[q] + from_right * left[q]
        for p in range(np.uint32(out_indptr[i]), np.uint32(out_indptr[i + 1])):
            column = np.uint32(out_indices[p])
            values[p], row[column] = row[column], 0.0
    return values
