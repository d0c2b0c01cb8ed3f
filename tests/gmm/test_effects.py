"""Effects and roots against dense matrices, by every route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime_cs

import sm_spatial as sms
from sm_spatial.gmm.core.draws import unbounded_spread
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.effects import Effects
from sm_spatial.linalg import krylov
from sm_spatial.linalg.multipliers import EigenMultipliers, FactorMultipliers
from tests.gmm.cases import firms, fit, short_fit, simulated
from tests.gmm.designs import MILD, PAPER, maps, trade
from tests.support import delaunay, nearest, quiet

TERMS = LagTerms(2, True, True)
# x, L1.x, W.x, W.W.L1.x and D.z
OPERATORS = [(0, 0, 0), (0, 1, 0), (1, 0, 0), (2, 1, 0), (0, 0, 1)]
PARAMS = np.array([0.5, -0.1, 0.35, -0.15, 1.0, -0.3, 0.6, 0.2, 0.8])
WEIGHTS = {
    "row": lambda n: delaunay(n).normalize("row"),
    "spectral": lambda n: delaunay(n).normalize("spectral"),
    "unscaled": lambda n: sms.SpatialWeights(delaunay(n).sparse / 9),
    "knn": lambda n: nearest(n).normalize("row"),
    "asymmetric": lambda n: sms.SpatialWeights(nearest(n).sparse.T).normalize(
        "spectral"
    ),
    "trade": lambda n: trade(n, "spectral"),
    "islands": lambda n: delaunay(n).scale_links([3], 0).normalize("row"),
}


def response_matrices(params, w, horizon):
    """Step the model on after a lasting rise in x, and in z."""
    g1, g2, rho, theta, b0, b1, bw, bww, bz = params
    eye = np.eye(len(w))
    now, later = (
        np.array([b0 * eye + bw * w, bz * eye]),
        np.array([b1 * eye + bww * w @ w, -bz * eye]),
    )
    if horizon == np.inf:
        return np.linalg.inv((1 - g1 - g2) * eye - (rho + theta) * w) @ (now + later)
    inverse, last, before = np.linalg.inv(eye - rho * w), 0 * now, 0 * now
    for t in range(horizon + 1):
        last, before = (
            inverse
            @ (g1 * last + g2 * before + theta * w @ last + now + (t > 0) * later),
            last,
        )
    return last


def averages(params, w, horizon):
    matrices = response_matrices(params, w, horizon)
    direct, total = (
        np.einsum("vii->v", matrices) / len(w),
        matrices.sum(axis=(1, 2)) / len(w),
    )
    return np.column_stack([direct, total - direct, total]).ravel()


@pytest.mark.parametrize("route", [EigenMultipliers, FactorMultipliers])
@pytest.mark.parametrize("horizon", [0, 1, 6, 400, np.inf])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_effects_and_their_gradient(kind, horizon, route, monkeypatch):
    w = WEIGHTS[kind](30)
    dense = w.sparse.toarray()
    effects = Effects(TERMS, [0, 0, 0, 0, 1], OPERATORS, w._spectrum)
    monkeypatch.setattr(effects, "multipliers", lambda *_: route(w._spectrum, 3))
    values, gradient = effects.with_gradient(PARAMS, horizon)
    assert_allclose(values, averages(PARAMS, dense, horizon), atol=1e-9)
    assert_allclose(
        gradient, approx_fprime_cs(PARAMS, averages, args=(dense, horizon)), atol=1e-7
    )
    matrices = response_matrices(PARAMS, dense, horizon)
    expected = [
        np.einsum("vii->vi", matrices),
        matrices.sum(axis=2),
        matrices.sum(axis=1),
    ]
    assert_allclose(effects.by_unit(PARAMS, horizon, w._spectrum), expected, atol=1e-9)


@pytest.mark.parametrize(
    "changes", [{0: 1.3}, {2: 0.0, 3: 0.0}, {2: 0.97, 3: -0.5}, {2: -1.2}]
)
def test_horizons_at_awkward_parameters(changes, monkeypatch):
    params, w = PARAMS.copy(), WEIGHTS["row"](30)
    params[list(changes)] = list(changes.values())
    effects = Effects(TERMS, [0, 0, 0, 0, 1], OPERATORS, w._spectrum)
    for horizon in (0, 9):
        expected = averages(params, w.sparse.toarray(), horizon)
        for route in (EigenMultipliers, FactorMultipliers):
            assert_allclose(
                effects.values(params, horizon, route(w._spectrum, 3)),
                expected,
                atol=1e-10 * np.abs(expected).max(),
            )


@pytest.mark.parametrize("kind", ["row", "knn"])
@pytest.mark.parametrize(
    "params",
    [
        (0.4, 0.3, -0.1),
        (0.6, 0.5, -0.45),
        (0.7, 1.08, -0.77),
        (0.5, 0.3, 0.4, -0.6),
        (0.2, 0.1, 0.2, 0.3, 0.1),
    ],
)
@pytest.mark.slow
def test_largest_root_of_a_large_map(kind, params):
    w, (*gamma, rho, theta) = WEIGHTS[kind](420), params
    eigenvalues = np.linalg.eigvals(w.sparse.toarray())
    roots = [
        np.roots([1 - rho * e, -gamma[0] - theta * e, *np.negative(gamma[1:])])
        for e in eigenvalues
    ]
    dynamics = Dynamics(LagTerms(len(gamma), True, True), np.array(params), w._spectrum)
    assert_allclose(dynamics.max_root(), np.abs(roots).max(), rtol=1e-7)
    assert dynamics.is_stable == (np.abs(roots).max() < 1 and rho < 1)


def test_formula_terms_reach_their_variable():
    data, w, _ = simulated((21, 21))
    res = fit("y ~ x1 + W(x1) + L(x1) + W(W(L(x1))) + D(x2)", data, w, lags=2)
    for horizon, periods in (("short", 0), (2, 2), ("long", np.inf)):
        order = [
            "L1.y",
            "L2.y",
            "W.y",
            "W.L1.y",
            "x1",
            "L1.x1",
            "W.x1",
            "W.W.L1.x1",
            "D.x2",
        ]
        expected = averages(res.params[order].to_numpy(), w.sparse.toarray(), periods)
        effects = res.effects(horizon)
        assert list(effects.index.unique("term")) == ["x1", "x2"]
        assert_allclose(effects["estimate"], expected, atol=1e-9)
    by_unit = res.effects_by_unit("long").groupby("term").mean()
    assert_allclose(by_unit.iloc[:, :3].to_numpy().ravel(), expected, atol=1e-9)
    assert_allclose(by_unit["outgoing"], by_unit["indirect"], atol=1e-9)


def test_without_weights_the_long_run_is_the_usual_ratio():
    res = fit("n ~ w + L(w) + k", firms(), lags=2)
    b = res.params
    effects = res.effects("long").loc["w", "estimate"]
    assert_allclose(
        effects,
        np.array([1, 0, 1]) * (b["w"] + b["L1.w"]) / (1 - b["L1.n"] - b["L2.n"]),
    )
    assert_allclose(res.effects("short").loc[("k", "total"), "std_err"], res.bse["k"])


@pytest.mark.parametrize("horizon", ["short", 3, "long"])
def test_simulated_errors_agree_with_the_delta_method(horizon):
    data, w, _ = simulated((15, 17))
    res = fit("y ~ x1 + x2", data, w)
    delta, drawn = res.effects(horizon), res.effects(horizon, draws=1000, rng=0)
    assert_allclose(drawn["estimate"], delta["estimate"])
    assert_allclose(drawn["std_err"], delta["std_err"], rtol=0.1)
    assert ((drawn["upper"] - delta["upper"]).abs() < 0.5 * delta["std_err"]).all()


def test_bad_arguments():
    res, _ = short_fit()
    for horizon, error in (("medium", ValueError), (-1, ValueError), (1.5, TypeError)):
        with pytest.raises(error, match="horizon"):
            res.effects(horizon)
    with pytest.raises(ValueError, match="pass draws"):
        res.effects("long", rng=0)
    for arguments in ({}, {"horizon": 3, "draws": 10}):
        with pytest.raises(ValueError, match="unbounded=True needs"):
            res.effects(unbounded=True, **arguments)
    with pytest.raises(sms.TooLargeError, match="fewer draws"):
        res.effects(draws=10**10)


@pytest.mark.parametrize("dimensions", [krylov._DIMENSIONS, (2,)])
@pytest.mark.parametrize("kind", ["spectral", "asymmetric", "trade"])
def test_row_sums_on_a_map_larger_than_the_krylov_space(kind, dimensions, monkeypatch):
    monkeypatch.setattr(krylov, "_DIMENSIONS", dimensions)
    w = WEIGHTS[kind](150)
    dense, sums = w.sparse.toarray(), krylov.RowSums(w._spectrum, 3)
    for z in (0.0, 0.3, 0.999, -0.9, 0.7 + 0.5j, 1.3):
        inverse = np.linalg.inv(np.eye(150) - z * dense)
        for slope, matrix in enumerate([inverse, dense @ inverse @ inverse]):
            expected = [
                (np.linalg.matrix_power(dense, p) @ matrix).sum() / 150
                for p in range(3)
            ]
            assert_allclose(sums.at(np.array([z]), slope)[0], expected, rtol=1e-9)


def test_unbounded_limits_follow_the_share_of_unstable_draws():
    design, (w, m) = (
        PAPER.but(coefficients=(0.9, 0.54, -0.5, 0.13, -0.03)),
        maps("lattice"),
    )
    res = fit("y ~ x1 + x2", design.draw(1), w, error_weights=m, moments="quadratic")
    gap = res.t_test("L1.y + W.y + W.L1.y = 1")
    unstable = stats.norm.cdf(gap.tvalue.item())
    assert 0.1 < unstable < 0.4
    with pytest.warns(sms.StabilityWarning, match="unbounded=True"):
        bounded = res.effects(draws=400, rng=0)
    assert np.isfinite(bounded).all().all()
    wide = res.effects(draws=400, rng=0, unbounded=True)
    assert_allclose(wide["estimate"], bounded["estimate"])
    assert wide.loc["x1", ["upper", "std_err"]].eq(np.inf).all().all()
    assert wide.loc["x2", "lower"].eq(-np.inf).all()
    assert wide.loc["x1", "lower"].between(-np.inf, bounded.loc["x1", "upper"]).all()
    assert_frame_equal(
        res.effects(draws=400, rng=0, unbounded=True, n_jobs=2), wide, check_exact=True
    )
    narrow = res.effects(draws=400, rng=0, unbounded=True, alpha=2.4 * unstable)
    assert np.isfinite(narrow).all().all()


def test_unbounded_effects_that_are_always_zero_stay_so():
    data = MILD.but(coefficients=(0.99, 0, 0, 1, 0.5), map="small", periods=5).draw(0)
    res = fit("y ~ x1 + D(x2)", data)
    with quiet():
        effects = res.effects(draws=200, rng=0, unbounded=True)[["lower", "upper"]]
    assert np.isinf(effects.loc["x1", "total"]).any()
    assert (effects.loc["x2"] == 0).all().all()
    assert (effects.loc["x1", "indirect"] == 0).all()


def test_unbounded_limits_are_rounded_outwards():
    limits = unbounded_spread(np.arange(100.0)[:, None], 0.05)[1:, 0]
    # The 2.5% and 97.5% quantiles are 2.475 and 96.525.
    assert limits.tolist() == [2, 97]


@pytest.mark.parametrize(("durbin", "sign"), [(-0.7, 1), (-0.8, -1)])
def test_an_infinite_effect_has_the_sign_of_the_largest_push(durbin, sign):
    # A triangle's largest eigenvalue is 2, so the push is 1 + 0.5 + 2 * durbin.
    triangle = sms.SpatialWeights(1 - np.eye(3), range(3))._spectrum
    operators = [(0, 0, 0), (0, 1, 0), (1, 0, 0)]
    effects = Effects(LagTerms(1, True, False), [0, 0, 0], operators, triangle)
    params = np.array([1.1, 0.1, 1, 0.5, durbin])
    assert effects.divergent(params).tolist() == [sign * np.inf] * 3
