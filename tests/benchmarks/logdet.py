"""One log-determinant at N = 25,000, beside SciPy's splu, QDLDL, and CHOLMOD in R's Matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import sm_spatial as sms
from tests.benchmarks.harness import best_time, report, report_speedup, run_r
from tests.support import delaunay, nearest

N, RHO = 25_000, 0.9

CHOLMOD = """
library(Matrix)
B <- sparseMatrix(edges$source + 1, edges$target + 1, x = 1)
scale <- Diagonal(x = 1 / sqrt(rowSums(B)))
S <- forceSymmetric(scale %*% B %*% scale)
minus <- -S
# log|I - rho S| = N log(rho) + log|I / rho - S|, by a numeric update as in spatialreg.
runs <- lapply(c(FALSE, TRUE), function(super) {
  factor <- Cholesky(minus, LDL = FALSE, super = super, Imult = 2)
  f <- function() nrow(S) * log(0.9) + 2 * c(determinant(update(factor, minus, 1 / 0.9))$modulus)
  c(best_time(f, 20), f())
})
finish(seconds = min(runs[[1]][1], runs[[2]][1]), value = runs[[1]][2])
"""


def beside_splu(name, weights, target):
    logdet = sms.LogDet(weights)
    set_up = best_time(lambda: logdet(RHO), 1)
    matrix = sparse.csc_matrix(sparse.eye_array(N) - RHO * weights.sparse)

    def peer():
        return np.log(np.abs(splu(matrix).U.diagonal())).sum()

    np.testing.assert_allclose(logdet(RHO), peer(), rtol=1e-10)
    ours = best_time(lambda: logdet(RHO), 20)
    report_speedup(f"{name} W against splu", ours, best_time(peer), target)
    print(f"  set-up and first value: {set_up:.3f} s")
    return ours, logdet(RHO)


def beside_qdldl(weights):
    """A grid of 100 values, after both sides have ordered and analysed the matrix."""
    import qdldl

    grid, logdet = np.linspace(-0.99, 0.99, 100), sms.LogDet(weights.normalize("row"))
    scale = sparse.diags_array(weights.sparse.sum(axis=1) ** -0.5)
    upper = sparse.csc_matrix(
        sparse.triu(scale @ weights.sparse @ scale) + sparse.eye_array(N)
    )
    links = np.where(upper.data == 1, 0, upper.data)
    shifted = upper.copy()
    shifted.data = upper.data - 1.5 * links
    solver = qdldl.Solver(shifted, upper=True)

    def peer(rho):
        shifted.data = upper.data - (1 + rho) * links
        solver.update(shifted, upper=True)
        return np.log(solver.factors()[1]).sum()

    error = np.abs(logdet(grid) - [peer(rho) for rho in grid]).max()
    theirs = best_time(lambda: [peer(rho) for rho in grid], 2)
    updates = 100 * best_time(lambda: solver.update(shifted, upper=True), 10)
    ours = best_time(lambda: logdet(grid))
    report_speedup("A grid of 100 against QDLDL", ours, theirs, 10)
    print(
        f"  against its factorisations alone, without reading the pivots: {updates / ours:.1f}x"
    )
    report("  largest error", error * 1e9, at_most=1, unit="e-9")


def main():
    contiguity = delaunay(N)
    ours, value = beside_splu("Delaunay", contiguity.normalize("row"), 10)
    beside_splu("6-nearest", nearest(N, 6).normalize("row"), 5)
    beside_qdldl(contiguity)
    peer = run_r(CHOLMOD, edges=contiguity.to_edges())
    np.testing.assert_allclose(value, peer["value"], rtol=1e-9)
    report_speedup("Delaunay W against CHOLMOD", ours, peer["seconds"], 1)


if __name__ == "__main__":
    main()
