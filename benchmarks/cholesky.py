"""Time the sparse solver beside CHOLMOD and DGEMM on one thread: python benchmarks/cholesky.py

Needs scikit-sparse, which stdist itself never uses.
"""

import os
import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from stdist._kernels.solver import analyse, warm_up

CASES = [(45, 3), (200, 1), (256, 1), (128, 3)]
ORDERINGS = {"default": "default ordering", "nesdis": "nested dissection"}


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


def milliseconds(calls, rounds=9):
    """The least CPU time of each call. They take turns, so that a busy machine slows them alike."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.process_time()
            call()
            best[name] = min(best[name], 1e3 * (time.process_time() - start))
    return best


def compare(cholmod, edge, steps):
    matrix, coordinates = space_time_precision(edge, steps)
    lower = sparse.tril(matrix, format="csc")
    lower.sort_indices()
    analysis = analyse(lower.indptr, lower.indices, coordinates)
    factor = analysis.factorise(lower.data)
    square = np.asfortranarray(np.random.default_rng(0).random((1200, 1200)))
    calls = {
        "dgemm": partial(dgemm, 1.0, square, square),
        "analysis": partial(analyse, lower.indptr, lower.indices, coordinates),
        "factorisation": partial(analysis.factorise, lower.data),
        "inversion": factor.selected_inverse,
        "one": partial(factor.solve, np.ones(analysis.size)),
        "many": partial(factor.solve, np.ones((analysis.size, 32))),
    }
    for method in ORDERINGS:
        calls[method, "analysis"] = partial(
            cholmod.analyze, matrix, mode="supernodal", ordering_method=method
        )
        symbolic = calls[method, "analysis"]()
        peer = symbolic.cholesky(matrix)
        np.testing.assert_allclose(factor.log_determinant, peer.logdet(), rtol=1e-10)
        calls[method, "new"] = partial(symbolic.cholesky, matrix)
        calls[method, "in place"] = partial(peer.cholesky_inplace, matrix)
    times = milliseconds(calls)
    numeric, peak = times["factorisation"], 2 * len(square) ** 3 / times["dgemm"]
    figures = {
        "factor, MB": analysis.factor_bytes / 1e6,
        "analysis, ms": times["analysis"],
        "factorisation, ms": numeric,
        "factorisation, % of DGEMM's rate": 100 * analysis.flops / numeric / peak,
        "selected inversion / factorisation": times["inversion"] / numeric,
        "solve for 1 column, ms": times["one"],
        "solve for 32 columns, ms": times["many"],
    }
    for method, label in ORDERINGS.items():
        whole = times[method, "analysis"] + times[method, "new"]
        figures[f"CHOLMOD ({label}) / ours: a new factor"] = times[method, "new"] / numeric
        figures[f"CHOLMOD ({label}) / ours: CHOLMOD in place"] = times[method, "in place"] / numeric
        figures[f"CHOLMOD ({label}) / ours: with the analysis"] = whole / (times["analysis"] + numeric)
    return figures


def main():
    os.environ["OMP_THREAD_LIMIT"] = "1"  # Read on loading; CHOLMOD's OpenMP loops ignore other limits.
    from sksparse import cholmod

    warm_up()
    with threadpool_limits(1):
        columns = [compare(cholmod, edge, steps) for edge, steps in CASES]
    print("| cells x steps |", " | ".join(f"{edge}² x {steps}" for edge, steps in CASES), "|")
    print("|---" * (len(CASES) + 1) + "|")
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{column[name]:.2f}" for column in columns), "|")


if __name__ == "__main__":
    main()
