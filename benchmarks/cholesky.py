"""Time the sparse solver beside CHOLMOD and DGEMM on one thread: python benchmarks/cholesky.py

Needs scikit-sparse, which stdist itself never uses.
"""

import time

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from sksparse import cholmod
from threadpoolctl import threadpool_limits

from stdist._kernels.solver import analyse, warm_up

CASES = [(45, 3), (200, 1), (256, 1), (128, 3)]


def space_time_precision(edge, steps):
    """A Matérn x AR(1) posterior precision with a 5 x 5 stencil and 60% cloud, and its coordinates."""
    stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(edge, edge), format="csr")
    mass = sparse.diags([0.1, 0.8, 0.1], [-1, 0, 1], shape=(edge, edge), format="csr")
    root = sparse.kron(stiffness + 0.02 * mass, mass) + sparse.kron(mass, stiffness)
    in_time = sparse.csr_matrix(
        np.linalg.inv(0.8 ** np.abs(np.subtract.outer(*[np.arange(steps)] * 2))).round(9)
    )
    seen = np.random.default_rng(0).random(edge * edge * steps) < 0.4
    matrix = sparse.csc_matrix(sparse.kron(in_time, root @ root) + sparse.diags(4.0 * seen))
    matrix.eliminate_zeros()
    return matrix, np.tile(np.indices((edge, edge)).reshape(2, -1).T, (steps, 1))


def milliseconds(function, repeats=7):
    """The least CPU time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def compare(edge, steps, peak):
    matrix, coordinates = space_time_precision(edge, steps)
    lower = sparse.tril(matrix, format="csc")
    lower.sort_indices()
    analysis = analyse(lower.indptr, lower.indices, coordinates)
    factor = analysis.factorise(lower.data)
    ordering = milliseconds(lambda: analyse(lower.indptr, lower.indices, coordinates))
    numeric = milliseconds(lambda: analysis.factorise(lower.data))
    inversion = milliseconds(factor.selected_inverse)
    one, many = np.ones(analysis.size), np.ones((analysis.size, 32))

    # CHOLMOD gets the better of its orderings for each comparison, and reuses its factor's memory.
    peers = []
    for method in ("default", "nesdis"):
        start = time.process_time()
        peer = cholmod.analyze(matrix, mode="supernodal", ordering_method=method)
        peer_ordering = 1e3 * (time.process_time() - start)
        peer_numeric = milliseconds(lambda peer=peer: peer.cholesky_inplace(matrix), 3)
        np.testing.assert_allclose(factor.log_determinant, peer.logdet(), rtol=1e-10)
        peers.append((peer_numeric, peer_ordering + peer_numeric))
    peer_numeric, peer_whole = np.min(peers, axis=0)
    return {
        "factor, MB": analysis.factor_bytes / 1e6,
        "analysis, ms": ordering,
        "factorisation, ms": numeric,
        "CHOLMOD's factorisation / ours": peer_numeric / numeric,
        "the same with the analysis": peer_whole / (ordering + numeric),
        "% of DGEMM's rate": 100 * analysis.flops / numeric / peak,
        "selected inversion / factorisation": inversion / numeric,
        "solve, 1 column, ms": milliseconds(lambda: factor.solve(one)),
        "solve, 32 columns, ms": milliseconds(lambda: factor.solve(many)),
    }


def main():
    warm_up()
    square = np.asfortranarray(np.random.default_rng(0).random((1500, 1500)))
    with threadpool_limits(1):
        peak = 2 * len(square) ** 3 / milliseconds(lambda: dgemm(1.0, square, square))
        columns = [compare(edge, steps, peak) for edge, steps in CASES]
    print(f"DGEMM: {peak / 1e6:.0f} GFLOP/s\n")
    print("| cells x steps |", " | ".join(f"{edge}² x {steps}" for edge, steps in CASES), "|")
    print("|---" * (len(CASES) + 1) + "|")
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{column[name]:.1f}" for column in columns), "|")


if __name__ == "__main__":
    main()
