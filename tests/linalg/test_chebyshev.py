import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sm_spatial as sms
from sm_spatial.linalg.chebyshev import Series, Window, coefficients, nodes
from tests.support import delaunay, nearest


def lattice(side):
    line = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    return sms.SpatialWeights(sparse.kronsum(line, line))


MAPS = {
    "map": lambda: delaunay(600),
    "lattice": lambda: lattice(25),
    "knn": lambda: nearest(600),
}


def exact(values, rho):
    return np.log(1 - np.multiply.outer(rho, values)).sum(axis=-1).real


@pytest.mark.parametrize("lobatto", [False, True])
def test_coefficients_of_a_known_series(lobatto):
    series = np.random.default_rng(0).normal(size=(7, 3))
    values = np.polynomial.chebyshev.chebval(nodes(7, lobatto=lobatto), series)
    assert_allclose(coefficients(values, 1, lobatto=lobatto), series.T)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(
    ("reach", "count", "most"), [(2.6, 24, 1e-2), (2.6, 64, 1e-9), (7, 128, 1e-8)]
)
def test_error_against_eigenvalues(name, reach, count, most):
    values = np.linalg.eigvals(MAPS[name]().normalize().sparse.toarray())
    series = Series.through(
        lambda r: exact(values, r), Window(-1, 1, -reach, reach), count
    )
    rho = np.tanh(np.linspace(-reach, reach, 301))
    error = np.abs(series(rho) - exact(values, rho)).max()
    assert error < most
    assert error < series.error(name != "knn") + most / 2 * (count > 24)
    slope = -(values / (1 - np.multiply.outer(rho, values))).sum(axis=-1).real
    assert_allclose(
        series.derivative(rho) * (1 - rho**2), slope * (1 - rho**2), atol=500 * most
    )


def test_a_window_knows_its_range():
    window = Window.over((-2.0, 0.5), -1.0, 0.25)
    assert_allclose(window.nodes(5, lobatto=True)[[0, -1]], [0.25, -1])
    assert window.covers(np.array([-1.1, 0, 0.3, 7])).tolist() == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("ends", [(-0.9, 0.99), (0, 0.9), (-1.2, 0.5)])
def test_logdet_on_a_grid(name, ends, monkeypatch):
    weights = MAPS[name]().normalize()
    logdet, calls = sms.LogDet(weights), []
    value = logdet._value
    monkeypatch.setattr(logdet, "_value", lambda r: calls.append(r) or value(r))
    rho = np.linspace(*ends, 120).reshape(2, 60)
    if name == "lattice" and ends[0] < -1:
        with pytest.raises(ValueError, match="outside the interval"):
            logdet(rho)
        return
    values = np.linalg.eigvals(weights.sparse.toarray())
    assert_allclose(logdet(rho), exact(values, rho), rtol=0, atol=1e-9)
    assert len(calls) < 96 or (name == "knn" and ends[0] < -1)


def test_weights_too_small_to_square_are_refused():
    with pytest.raises(ValueError, match="rescale them"):
        _ = sms.LogDet(delaunay(500).sparse * 1e-320).bounds
