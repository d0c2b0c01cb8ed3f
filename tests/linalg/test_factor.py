"""The sparse kernel against dense LAPACK."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sm_spatial.linalg.factor import DensePattern, PivotError, SparsePattern, analyze
from tests.support import delaunay, nearest


def random_links(kind, rng):
    n = int(rng.integers(30, 400))
    if kind == "planar":
        return delaunay(n, int(rng.integers(99))).sparse
    if kind == "knn":
        return nearest(n, 6, int(rng.integers(99))).sparse
    if kind == "star":
        return sparse.csr_array(
            (np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n)
        )
    if kind == "chain":
        return sparse.eye_array(n, k=1, format="csr")
    share = {"scattered": 0.7 / n, "filled": 0.06, "dense": 0.8, "empty": 0}[kind]
    return sparse.csr_array((rng.random((n, n)) < share) * (1 - np.eye(n)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    "kind", ["planar", "knn", "star", "chain", "scattered", "filled", "dense", "empty"]
)
def test_equals_dense_lapack(kind, symmetric, seed):
    rng = np.random.default_rng(seed)
    links = random_links(kind, rng)
    n = links.shape[0]
    pattern = analyze(links, symmetric=symmetric)
    assert isinstance(pattern, DensePattern if kind == "dense" else SparsePattern)
    for _ in range(2):
        off = links.toarray() * rng.normal(size=(n, n))
        off = off + off.T if symmetric else off
        a = off + np.diag(np.abs(off).sum(axis=1) + rng.uniform(0.05, 2, n))
        values, inverse = pattern.values_of(a), np.linalg.inv(a)
        factor = pattern.factor(values)
        assert_allclose(
            [factor.logdet, pattern.logdet(values)], np.linalg.slogdet(a)[1], atol=1e-10
        )
        for shape in [(n,), (n, 3), (n, 40), (n, 2, 5)]:
            rhs = rng.normal(size=shape)
            assert_allclose(
                factor.solve(rhs), np.tensordot(inverse, rhs, 1), atol=1e-11
            )
            assert_allclose(
                factor.solve(rhs, True), np.tensordot(inverse.T, rhs, 1), atol=1e-11
            )
        cells = (
            sparse.csr_array(pattern.matrix_of(np.ones(pattern.n_values))).toarray() > 0
        )
        assert_allclose(factor.selected_inverse, inverse[cells], atol=1e-11)
        assert_allclose(factor.inverse_diagonal(), np.diag(inverse), atol=1e-11)
        assert_allclose(
            factor.trace(pattern.values_of(off)), np.trace(inverse @ off), atol=1e-10
        )


@pytest.mark.parametrize("scale", [1e-250, 1e250])
@pytest.mark.parametrize("symmetric", [True, False])
def test_determinant_does_not_overflow(scale, symmetric):
    pattern = analyze(delaunay(200).sparse, symmetric=symmetric)
    assert_allclose(pattern.logdet(scale * pattern.identity), 200 * np.log(scale))


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize("symmetric", [True, False])
def test_bad_pivot_is_an_error(bad, symmetric):
    pattern = analyze(delaunay(300).sparse, symmetric=symmetric)
    for place in pattern.diagonal[pattern.analysis.order[[0, -1]]]:
        values = pattern.identity
        values[place] = bad
        with pytest.raises(PivotError):
            pattern.logdet(values)


def test_wrong_sizes_are_refused():
    pattern = analyze(delaunay(50).sparse, symmetric=True)
    with pytest.raises(ValueError, match="values"):
        pattern.logdet(np.ones(3))
    with pytest.raises(ValueError, match="50 rows"):
        pattern.factor(pattern.identity).solve(np.ones(100))
    with pytest.raises(ValueError, match="outside"):
        pattern.values_of(np.ones((50, 50)))
    with pytest.raises(ValueError, match="belong"):
        pattern.fronts.solve(np.ones(2), np.ones(2), np.ones((50, 1)))


def test_pattern_travels_to_workers():
    pattern = analyze(delaunay(50).sparse, symmetric=True)
    pattern.logdet(pattern.identity)
    assert_allclose(
        pickle.loads(pickle.dumps(pattern)).logdet(2 * pattern.identity), 50 * np.log(2)
    )


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("seed", range(25))
def test_malformed_sparse_input_is_refused(layout, seed):
    rng = np.random.default_rng(seed)
    matrix = delaunay(20).sparse.asformat(layout)
    parts = (
        (matrix.row, matrix.col) if layout == "coo" else (matrix.indices, matrix.indptr)
    )
    part = parts[rng.integers(2)]
    part[rng.integers(len(part))] = rng.choice([-1, -(2**31), 10**6, 2**31 - 1])
    with pytest.raises(ValueError, match="malformed"):
        analyze(matrix, symmetric=False)
