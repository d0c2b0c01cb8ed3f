import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sm_spatial as sms
from sm_spatial.linalg.resolvent import ComplexResolvent, Resolvent
from tests.support import delaunay, nearest, reference_frame, reference_values

CASES = {
    k: v for k, v in reference_values("car")["cases"].items() if k.startswith("f_")
}


@pytest.mark.parametrize("name", CASES)
def test_matches_r_matrix(name):
    case, expected = CASES[name], CASES[name]["outputs"]
    w = sms.SpatialWeights.from_edges(
        reference_frame("car", case["weights"]), ids=range(1, 50)
    )
    logdet = sms.LogDet(w if name == "f_logdet_symmetric" else w.normalize("row"))
    assert_allclose(logdet(expected["rho"]), expected["logdet"], rtol=1e-11, atol=1e-8)
    assert_allclose(
        logdet.derivative(expected["rho"]), expected["d_logdet"], rtol=1e-7, atol=1e-8
    )
    assert_allclose(logdet.bounds, expected["rho_interval"], rtol=1e-10)


def lattice(side):
    line = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    return sms.SpatialWeights(sparse.kronsum(line, line))


def reweighted(w, low=0.5):
    matrix = w.sparse
    matrix.data = np.random.default_rng(0).uniform(low, 2, matrix.nnz)
    return sms.SpatialWeights(matrix)


def decay(n):
    return sms.SpatialWeights.distance_decay(np.random.default_rng(0).random((n, 2)), 1)


KINDS = {
    "binary": delaunay,
    "row": lambda n: delaunay(n).normalize("row"),
    "lattice": lambda n: lattice(int(np.sqrt(n))).normalize("row"),
    "knn": lambda n: nearest(n).normalize("row"),
    "mutual links, not symmetrisable": lambda n: reweighted(delaunay(n)),
    "negative weights": lambda n: reweighted(nearest(n), -1),
    "dense": lambda n: decay(n).normalize("row"),
    "dense asymmetric": lambda n: reweighted(decay(n)),
}


@pytest.mark.parametrize("n", [60, 520])
@pytest.mark.parametrize("kind", KINDS)
def test_matches_dense_algebra(kind, n):
    w = KINDS[kind](n)
    dense, identity, logdet = w.sparse.toarray(), np.eye(w.n), sms.LogDet(w)
    eigenvalues = np.linalg.eigvals(dense)
    real = eigenvalues.real[np.abs(eigenvalues.imag) < 1e-9]
    low, high = 1 / real.min(), 1 / real.max()
    assert_allclose(logdet.bounds, (low, high), rtol=1e-9)
    assert_allclose(w.spectral_radius, np.abs(eigenvalues).max(), rtol=1e-9)
    for rho in (0.99 * low, 0.3 * low, 0, 1e-9 * high, 0.999 * high):
        a = identity - rho * dense
        assert_allclose(logdet(rho), np.linalg.slogdet(a)[1], rtol=1e-11, atol=1e-8)
        assert_allclose(
            logdet.derivative(rho),
            -np.trace(np.linalg.solve(a, dense)),
            rtol=1e-7,
            atol=1e-8,
        )
    for rho in (
        *logdet.bounds,
        1.001 * low,
        1.001 * high,
        5 * high,
        np.nan,
        [0, np.inf],
    ):
        for function in (logdet, logdet.derivative):
            with pytest.raises(ValueError, match="outside the interval"):
                function(rho)


@pytest.mark.parametrize("z", [0.6, -1.2, 1.7, 0.5 + 0.4j, -0.2 - 1.5j])
@pytest.mark.parametrize("kind", ["row", "knn", "dense"])
def test_resolvent_inside_and_outside_the_interval(kind, z):
    w = KINDS[kind](150)
    dense, rhs = w.sparse.toarray(), np.random.default_rng(0).normal(size=150)
    inverse = np.linalg.inv(np.eye(150) - z * dense)
    if isinstance(z, complex):
        diagonals, solve = ComplexResolvent(w._spectrum).at(z)
    else:
        resolvent = Resolvent(w._spectrum, z)
        diagonals, solve = resolvent.diagonals(), resolvent.solve
    assert_allclose(diagonals, [np.diag(inverse), np.diag(dense @ inverse)], atol=1e-9)
    assert_allclose(solve(rhs, False), inverse @ rhs, atol=1e-9)
    assert_allclose(solve(rhs, True), inverse.T @ rhs, atol=1e-9)


def test_shape_follows_rho():
    logdet = sms.LogDet([[0, 1], [1, 0]])
    rho = np.array([[0.1, -0.5], [0.9, 0.0]])
    assert_allclose(logdet(rho), np.log(1 - rho**2), atol=1e-15)
    assert isinstance(logdet(0.5), float)
    with pytest.raises(TypeError, match="real number"):
        logdet("0.5")


def test_links_without_a_cycle_have_no_bounds():
    logdet = sms.LogDet(sparse.eye_array(600, k=1))
    assert logdet.bounds == (-np.inf, np.inf)
    assert logdet(1.5) == pytest.approx(0, abs=1e-9)
