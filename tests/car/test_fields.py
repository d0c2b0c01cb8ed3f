"""The new fields and the Laplace likelihood against dense algebra, and the fast paths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_hess

import sm_spatial as sms
from sm_spatial.car.core import precision
from sm_spatial.car.core.families import NegativeBinomial
from sm_spatial.car.core.laplace import Laplace
from sm_spatial.car.core.priors import read_field_priors
from sm_spatial.car.core.search import LaplaceSearch
from sm_spatial.linalg import dummies
from tests.car.cases import FAMILIES, Dense, build, dense_precision
from tests.support import quiet

SIDS, QUEEN = sms.datasets.load_sids(), sms.datasets.load_sids_weights()
WHOLE, LAYERS = sms.datasets.simulate_car(20, 6, rho=0.7, eta=1, sigma2=2, rng=4)
_rng = np.random.default_rng(0)
WHOLE["y"] += 0.8 * WHOLE.groupby("unit").effect.shift().fillna(0)
WHOLE["size"] = _rng.integers(3, 20, len(WHOLE))
WHOLE["count"] = _rng.binomial(WHOLE["size"], special.expit(WHOLE.y - WHOLE.x1 - 1))
# Without one region, one whole period, both ends and scattered cells.
DATA = WHOLE.query("unit != 7 and time not in (1, 3, 6)").drop(index=[1, 28, 63])


def sids(formula="deaths ~ nonwhite", data=SIDS, **options):
    return sms.CARRandomEffects.from_formula(
        formula, data, QUEEN, entity="id", **options
    )


class General(Dense):
    """Also Leroux's precision, and an AR(1) in time."""

    leroux = ar1 = False

    def effect_cov(self, rest, left, right):
        count = len(self.layers)
        matrix = dense_precision(self.layers, rest[0], rest[1:count])
        if self.leroux:
            laplacian = dense_precision(self.layers, 1, rest[1:count])
            matrix = rest[0] * laplacian + (1 - rest[0]) * np.eye(len(matrix))
        i, j = (self.layers[0].ids.get_indexer(rows["unit"]) for rows in (left, right))
        gaps = np.abs(np.subtract.outer(left.time.to_numpy(), right.time.to_numpy()))
        in_time = (rest[count] if self.ar1 else float(self.latent)) ** gaps
        return rest[count + self.ar1] * np.linalg.inv(matrix)[np.ix_(i, j)] * in_time


@pytest.mark.parametrize(
    ("car_type", "ar1", "latent"),
    [("proper", True, False), ("leroux", True, False), ("leroux", False, True)],
)
def test_gaussian_fits_predictions_and_forecasts(car_type, ar1, latent):
    options = {
        "car_type": car_type,
        "ar1": ar1,
        "structure": ("errors", "latent")[latent],
    }
    with quiet():
        res = build(DATA, LAYERS, **options).fit("reml")
    dense = General(DATA, LAYERS, latent)
    dense.leroux, dense.ar1 = car_type == "leroux", ar1
    assert_allclose(res.llf, dense.llf(res.params, reml=True), atol=1e-5)
    for name in res.bse.dropna().index:
        moved = res.params + 0.02 * res.bse.fillna(0) * (res.params.index == name)
        assert dense.llf(moved, reml=True) < res.llf + 1e-6
    new = WHOLE.drop(index=DATA.index)
    mean, variance = dense.krige(res.params, new)
    frame = res.prediction_frame(new)
    assert_allclose(frame.estimate, mean, atol=1e-6)
    noise = latent * res.params.iloc[-1]
    assert_allclose(frame.std_err**2, variance + noise, rtol=1e-5)
    last = new.query("time == 6")
    assert_allclose(res.forecast(1, last).loc[6, last.unit], frame.estimate[last.index])
    if car_type == "proper":
        assert res.random_effects.index.unique(1).tolist() == [2, 3, 4, 5]
        res = build(WHOLE, LAYERS[0], **options).fit()
        limits = res.profile_conf_int().loc["rho_time"]
        assert_allclose(res.llf - res.profile("rho_time", limits), 1.92073, atol=1e-4)


def test_counts_under_ar1_against_a_dense_laplace_step():
    options = {"family": FAMILIES["binomial"], "trials": "size", "ar1": True}
    with quiet(sms.BoundaryWarning):
        res = build(
            DATA, LAYERS[0], "count ~ x1 + x2", car_type="leroux", **options
        ).fit()
    dense = General(DATA, LAYERS[:1], False)
    dense.leroux = dense.ar1 = True
    slopes, rest = np.split(res.params.to_numpy(), [3])
    prior, effect = (
        np.linalg.inv(dense.effect_cov(rest, DATA, DATA)),
        np.zeros(len(DATA)),
    )
    y, size = DATA["count"].to_numpy(), DATA["size"].to_numpy()
    for _ in range(30):
        p = special.expit(dense.x @ slopes + effect)
        hessian = prior + np.diag(size * p * (1 - p))
        effect += np.linalg.solve(hessian, y - size * p - prior @ effect)
    llf = stats.binom.logpmf(y, size, p).sum() - effect @ prior @ effect / 2
    llf += (np.linalg.slogdet(prior)[1] - np.linalg.slogdet(hessian)[1]) / 2
    assert_allclose(res.llf, llf, atol=1e-6)
    assert_allclose(res.fittedvalues, size * p, rtol=1e-6)
    new = WHOLE.drop(index=DATA.index)
    carried = dense.effect_cov(rest, new, DATA) @ prior @ effect
    expected = new["size"] * special.expit(dense.design(new) @ slopes + carried)
    assert_allclose(res.predict(new), expected, rtol=1e-6)
    last = new.query("time == 6")
    assert_allclose(res.forecast(1, last).loc[6, last.unit], expected[last.index], 1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("negbin", {"car_type": "bym2", "structure": "latent", "exposure": "size"}),
        ("gaussian", {"car_type": "bym2", "structure": "latent"}),
        ("binomial", {"car_type": "leroux", "ar1": True, "trials": "size"}),
        ("poisson", {"exposure": "size"}),
    ],
)
def test_the_gradient_is_exact(family, options, reml):
    layers = LAYERS[: 2 - (options.get("car_type") == "bym2")]
    model = build(DATA, layers, "count ~ x1", family=FAMILIES[family], **options)
    search = LaplaceSearch(model._problem.field_model, reml)
    point = search.start + 0.05
    slopes = [
        (search._loss(point + move)[0] - search._loss(point - move)[0]) / 2e-5
        for move in 1e-5 * np.eye(len(point))
    ]
    assert_allclose(search._loss(point)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("alpha", [2, 0.03, 0.01, 1e-5])
def test_the_negative_binomial_on_both_sides_of_stirlings_series(alpha):
    y, e = np.array([0.0, 1, 7, 400]), np.log([0.5, 3, 6, 380])
    family = NegativeBinomial(y, y)

    def expected(alpha):
        return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(e)))

    assert_allclose(family.loglike(e, alpha), expected(alpha), atol=1e-8)
    slope = (expected(1.001 * alpha) - expected(0.999 * alpha)) / (0.002 * alpha)
    assert_allclose(family.by_dispersion(e, alpha)[0], slope, 1e-4, 1e-9 / alpha * 500)


def test_rho_at_one_gives_the_intrinsic_effects():
    with pytest.warns(sms.BoundaryWarning, match="summing to zero"):
        res = sids("ft ~ nonwhite", structure="latent").fit("reml")
    links = QUEEN.subset(SIDS.id).sparse.toarray()
    field = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-10)
    prior = res.params["sigma2"] * field
    inverse = np.linalg.inv(prior + res.params["sigma2_noise"] * np.eye(100))
    x = np.column_stack([np.ones(100), SIDS.nonwhite])
    cov = np.linalg.inv(x.T @ inverse @ x)
    slopes, gain = cov @ x.T @ inverse @ SIDS.ft, prior @ inverse
    variance = prior - gain @ prior + gain @ x @ cov @ (gain @ x).T
    assert_allclose(res.params[:2], slopes)
    assert_allclose(res.cov_params().iloc[:2, :2], cov)
    assert_allclose(
        res.random_effects.estimate, gain @ (SIDS.ft - x @ slopes), atol=1e-9
    )
    assert_allclose(res.random_effects.std_err**2, variance.diagonal())
    assert_allclose(
        [res.bse["Intercept"], res.random_effects.std_err.mean()], [0.17, 0.21], 0.05
    )


def test_counts_at_rho_one_are_the_intrinsic_fit():
    side = np.arange(40)
    data = pd.DataFrame({"y": np.round(50 * np.exp(np.sin(side / 9)))})
    path, options = np.eye(40, k=1) + np.eye(40, k=-1), {"family": FAMILIES["poisson"]}
    model = sms.CARRandomEffects.from_formula
    intrinsic = model("y ~ 1", data, path, car_type="intrinsic", **options).fit("reml")
    for car_type in ("proper", "leroux"):
        with pytest.warns(sms.BoundaryWarning, match="summing to zero"):
            res = model("y ~ 1", data, path, car_type=car_type, **options).fit("reml")
        assert_allclose(res.random_effects, intrinsic.random_effects, atol=1e-4)
        assert_allclose(res.bse["Intercept"], intrinsic.bse["Intercept"], rtol=1e-3)


@pytest.mark.parametrize("share", [0.1, 2 / 3, 0.95])
def test_the_penalised_complexity_priors_have_their_tails(share):
    model = sids(family=FAMILIES["poisson"], car_type="bym2")
    field = model._problem.field_model
    assert_allclose(
        [field.field.scaled.distance(p) for p in (0.5, 1)], [5.4628, 9.7086], 1e-4
    )
    given = {"phi": ("pc", 0.5, share), "sigma2": ("pc", 0.3, share)}
    priors = read_field_priors(given, model.param_names, field).theta
    for name, cut, below in [("phi", 0, share), ("sigma2", np.log(0.09), 1 - share)]:
        grid = cut + np.linspace(-40, 40, 8001)
        density = np.exp(priors[name].log_density(grid))
        mass = integrate.cumulative_trapezoid(density, initial=0)
        assert_allclose(mass[4000] / mass[-1], below, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sm_spatial.BoundaryWarning")
def test_tests_and_profiles():
    res = sids("ft ~ 1").fit()
    weights = QUEEN.subset(SIDS.id).sparse.sum(axis=1)
    errors = SIDS.ft - np.average(SIDS.ft, weights=weights)
    null = stats.norm.logpdf(errors, 0, np.sqrt(np.mean(weights * errors**2) / weights))
    test = res.lr_test("rho")
    assert_allclose(test.stat, 2 * (res.llf - null.sum()))
    assert_allclose(test.pval, stats.chi2.sf(test.stat, 1))

    options = {"family": FAMILIES["poisson"], "exposure": "expected"}
    bym2, leroux, intrinsic = (
        sids("deaths ~ 1", car_type=kind, **options).fit()
        for kind in ("bym2", "leroux", "intrinsic")
    )
    assert_allclose(
        bym2.profile("phi", [0, 1]), [leroux.profile("rho", 0)[0], intrinsic.llf]
    )
    assert_allclose(
        bym2.lr_test("phi").pval, stats.chi2.sf(bym2.lr_test("phi").stat, 1) / 2
    )
    plain = stats.poisson.logpmf(SIDS.deaths, SIDS.expected).sum()
    assert_allclose(intrinsic.lr_test("sigma2").stat, 2 * (intrinsic.llf - plain), 1e-5)
    limits = bym2.profile_conf_int()
    assert limits.loc["phi", 1] == 1
    assert_allclose(
        bym2.llf - bym2.profile("sigma2", limits.loc["sigma2"]), 1.92073, 1e-3
    )


def test_observed_covariances_come_from_the_whole_hessian():
    model = sids(family=FAMILIES["poisson"], exposure="expected", car_type="intrinsic")
    res, field = model.fit(cov_type="observed"), model._problem.field_model

    def llf(params):
        shift = np.linalg.solve(field.to_slopes, params[:2] - field.base)
        return Laplace(field).evaluate(field.hyper(params[2:]), shift)[0]

    hessian = approx_hess(res.params.to_numpy(), llf, 1e-3 * res.bse.to_numpy())
    assert_allclose(res.cov_params(), np.linalg.inv(-hessian), 5e-3)


@pytest.mark.parametrize("car_type", ["proper", "leroux"])
def test_the_interpolated_determinant_leaves_the_draws_alone(car_type, monkeypatch):
    data, layers = sms.datasets.simulate_car(300, 2, rho=0.95, eta=None, rng=0)
    model = build(data, layers, car_type=car_type)
    assert model._problem.likelihood.interpolated(0.1, 0.9).structure.series is not None
    with quiet():
        fast = model.fit_bayes(10, 10, 5, rng=0)
        monkeypatch.setattr(precision, "LEAST_REGIONS", np.inf)
        exact = model.fit_bayes(10, 10, 5, rng=0)
    assert_allclose(fast.draws, exact.draws, rtol=1e-12)
    assert_allclose(fast.dic, exact.dic, rtol=1e-11)


@pytest.mark.parametrize("gaps", [[], [4, 50]])
def test_many_dummies_stay_sparse_and_change_nothing(gaps, monkeypatch):
    data, layers = sms.datasets.simulate_car(110, 3, eta=None, rng=0)
    data, formula = data.drop(index=gaps), "y ~ I(x1 + 1e4) + C(unit)"
    assert dummies.sparse_columns(build(data, layers, formula).exog)
    for term in ("I(1.0 * (unit < 9))", "I(1.0 * (unit > 9))", "I(2 * x1)"):
        with pytest.raises(ValueError, match="collinear"):
            build(data, layers, f"{formula} + {term}")
    fast = build(data, layers, formula).fit("reml")
    monkeypatch.setattr(dummies, "MANY_COLUMNS", np.inf)
    dense = build(data, layers, formula).fit("reml")
    assert_allclose(fast.llf, dense.llf, rtol=1e-11)
    assert_allclose(fast.params, dense.params, rtol=1e-8, atol=1e-9)
    assert_allclose(fast.bse, dense.bse, rtol=1e-6)
