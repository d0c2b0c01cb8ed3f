"""Counts as users meet them: refusals, warnings, risks, predictions, maps and ArviZ."""

import pickle

import arviz
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sm_spatial as sms
from tests.car.cases import FAMILIES, build
from tests.car.maps import count_model, lattice, simulate
from tests.support import quiet

DATA, GRID = simulate(7, 1), lattice(7)
PANEL, (NEAR, FLOWS) = sms.datasets.simulate_car(30, 8, eta=1, rng=2)
PANEL["count"] = np.random.default_rng(0).poisson(np.exp(2 + 3 * PANEL.effect))
POISSON = {"formula": "count ~ x1", "family": FAMILIES["poisson"]}


def changed(column, value, **options):
    data = DATA.astype({column: float})
    data.loc[[11, 30], column] = value
    return count_model(data.iloc[::-1], GRID, **options)


def model(data=DATA, **options):
    return count_model(data, GRID, **{"car_type": "intrinsic"} | options)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: changed("y", -1), r"'y' is -1 in row 30, for unit 30 \(2 row"),
        (lambda: changed("y", 2.5), "is 2.5 in row 30.*exposure="),
        (lambda: changed("size", 0), "exposure is 0 in row 30"),
        (lambda: changed("size", np.inf), "exposure is inf in row 30"),
        (
            lambda: changed("size", np.nan, missing="raise"),
            "exposure is missing in row 30",
        ),
        (lambda: changed("size", 1.5, family="binomial"), "trials is 1.5 in row 30"),
        (lambda: changed("size", 5000, offset="size"), "offset is 5000.*exposure="),
        (lambda: model(family="binomial"), "more successes than trials"),
        (lambda: model(DATA.assign(y=0)), "zero in every row"),
        (lambda: model(DATA.assign(y=10), family="binomial"), "equals its trials"),
        (lambda: model(family="gaussian"), "exposure needs family=Poisson"),
        (lambda: model(trials="size"), "trials needs family=Binomial"),
        (lambda: model(family="binomial", exposure="size"), "binomial takes trials="),
        (lambda: model(exposure="people"), "'people' is not a column"),
        (lambda: model(exposure=[1, 2]), "2 values for 49 rows"),
        (lambda: model(car_type="bym"), "car_type must be"),
        (lambda: model(car_type="leroux", ar1=True), "two periods or more"),
        (lambda: model().fit("reml", cov_type="observed"), "needs method='ml'"),
        (lambda: model().fit(cov_type="expected"), "a Gaussian response"),
        (lambda: model().fit().lr_test(), r"lr_test\('sigma2'\)"),
        (lambda: model().fit().risk(threshold=0), "threshold must be"),
        (lambda: model().fit().predict(DATA[["id", "x"]]), "the column 'size'"),
        (lambda: model().fit().predict(exposure=DATA["size"]), "pass exog too"),
        (lambda: model().fit_bayes(sampler="bais"), "use sampler='quadrature'"),
        (lambda: model().fit_bayes(50, burn=200), "leave out 'chains', 'burn'"),
        (lambda: model().fit_bayes(integrate=False), "leave out 'integrate'"),
        (lambda: model().fit_bayes(draws=10**12), "GB of memory"),
        (lambda: model().fit_bayes(priors={"x": stats.t(3)}), "scipy.stats.norm"),
        (lambda: model().fit_bayes(priors={"rho": (0, 1)}), "names 'rho'"),
        (lambda: model().fit_bayes(priors={"sigma2": ("pc", 1, 2)}), "p in the prior"),
        (lambda: model().fit_bayes(draws=8).plot_trace(), "no trace"),
        (lambda: build(PANEL, NEAR, lags=1, **POISSON), "lags is for a Gaussian"),
        (
            lambda: build(PANEL, NEAR, car_type="bym2", **POISSON),
            "'latent' for a panel",
        ),
        (lambda: build(PANEL, NEAR, car_type="intrinsic"), "for a Gaussian response"),
        (lambda: build(PANEL, [NEAR, FLOWS], car_type="bym2"), "one layer"),
        (
            lambda: build(PANEL, NEAR, ar1=True, structure="latent"),
            "structure='errors'",
        ),
        (lambda: build(PANEL, NEAR, ar1=True, car_type="bym2"), "'proper' or 'leroux'"),
        (lambda: build(PANEL, NEAR).fit_bayes(sampler="quadrature"), "use 'bais'"),
        (lambda: build(PANEL, NEAR).fit_bayes(burn=10**10), "burn=10,000,000,000"),
        (lambda: build(PANEL, NEAR, "y ~ C(time)").fit().forecast(1), "period dummies"),
        (
            lambda: build(PANEL[::8], NEAR, car_type="bym2", structure="latent"),
            "one Gaussian row a region",
        ),
        (
            lambda: build(
                PANEL,
                [NEAR, FLOWS, NEAR.higher_order(2)],
                "count ~ 1",
                ar1=True,
                family=FAMILIES["negbin"],
            ).fit_bayes(),
            "at most 5 parameters",
        ),
    ],
)
def test_refusals(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def test_other_families_and_links_are_named():
    for family, error, text in [
        (sm.families.Binomial(sm.families.links.Probit()), ValueError, "Probit link"),
        (sm.families.Poisson(sm.families.links.Sqrt()), ValueError, "Sqrt link"),
        (sm.families.Gamma(sm.families.links.Log()), ValueError, "got Gamma"),
        ("poisson", TypeError, r"sm.families.Poisson\(\)"),
    ]:
        with pytest.raises(error, match=text):
            build(PANEL, NEAR, "count ~ 1", family=family)


def test_separation_names_the_term():
    data = DATA.assign(g=DATA.id % 3, y=DATA.y * (DATA.id % 3 < 2))
    with pytest.raises(ValueError, match=r"separation: 'C\(g\)\[T.2\]' can") as error:
        model(data, formula="y ~ x + C(g)")
    assert error.value.units == list(range(2, 49, 3))
    data = simulate(40, 0).assign(y=lambda d: d.x > 0.3, size=1)
    with pytest.raises(ValueError, match="separation.*'x'"):
        count_model(data, lattice(40), "binomial")
    # One row on the wrong side is enough, wherever it stands.
    data.loc[data.x.idxmax(), "y"] = False
    assert count_model(data, lattice(40), "binomial").nobs == 1600


def test_sparse_data_point_to_the_posterior():
    sparse = model(DATA.assign(y=DATA.y // 18))
    assert sparse.endog.mean() < 0.5
    with (
        quiet(sms.BoundaryWarning),
        pytest.warns(sms.ApproximationWarning, match="fit_bayes"),
    ):
        sparse.fit("reml")
    with quiet(sms.IdentificationWarning):
        posterior = sparse.fit_bayes(draws=100, rng=0)
    assert "ApproximationWarning" not in str(posterior.summary())


def test_without_effects_the_fit_is_a_glm():
    data = DATA.assign(y=np.round(10 * np.exp(0.3 * DATA.x)))
    glm = sm.GLM.from_formula(
        "y ~ x", data, family=FAMILIES["poisson"], exposure=data["size"]
    )
    glm = glm.fit()
    for family, car_type in [("poisson", "bym2"), ("negbin", "proper")]:
        with pytest.warns(sms.BoundaryWarning) as raised:
            res = model(data, family=family, car_type=car_type).fit()
        assert "sigma2 is 0" in str(raised[0].message)
        assert (res.params[2:] == 0).all()
        assert res.bse[2:].isna().all()
        assert_allclose(
            [*res.params[:2], *res.bse[:2]], [*glm.params, *glm.bse], atol=1e-5
        )
        assert_allclose(res.llf, glm.llf)


def test_sizes_in_every_form():
    data = DATA.assign(size=DATA["size"] + DATA.id % 4).sample(frac=1, random_state=0)
    res, logs = model(data).fit(), np.log(data["size"].to_numpy())
    by_array = model(data, exposure=None, offset=logs).fit()
    assert_allclose(by_array.params, res.params, rtol=1e-6)
    assert_allclose(by_array.predict(data, offset=logs), res.fittedvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="pass offset="):
        by_array.predict(data)
    assert_allclose(res.fittedvalues, data["size"] * res.risk().estimate, rtol=1e-6)
    marginal = data["size"] * np.exp(res.params["Intercept"] + res.params["x"] * data.x)
    assert_allclose(res.predict(kind="marginal"), marginal)
    assert_allclose(res.resid_marginal, data.y - marginal)
    # A population in place of expected counts only moves the intercept.
    scaled = model(data.assign(size=data["size"] * 1e6)).fit()
    assert_allclose(
        scaled.params + np.r_[np.log(1e6), 0, 0], res.params, rtol=1e-5, atol=1e-6
    )
    holed = model(data.assign(size=data["size"].mask(data.id == 5))).fit()
    assert_allclose(holed.params, model(data[data.id != 5]).fit().params, rtol=1e-6)
    assert "1 row(s) of the data have missing" in str(holed.summary())


def test_huge_counts_give_the_gaussian_fit_of_their_logs():
    data = simulate(7, 0, size=1e9)
    res = model(data, car_type="leroux").fit("reml")
    logs = build(
        data, GRID, "np.log(y / size) ~ x", entity="id", time=None, car_type="leroux"
    )
    assert res.converged
    assert_allclose(res.params, logs.fit("reml").params, rtol=2e-3)


@pytest.mark.parametrize("bayes", [False, True])
def test_rows_without_a_response_get_risks_and_predictions(bayes):
    data = DATA.assign(y=DATA.y.mask(DATA.id == 24), x=DATA.x.mask(DATA.id == 3))
    res = model(data).fit_bayes(rng=0) if bayes else model(data).fit()
    risk, new = res.risk(threshold=1.2), res.risk(data, threshold=1.2)
    assert new.index[new.estimate.isna()].tolist() == [3]
    pd.testing.assert_frame_equal(risk, new.dropna())
    assert (risk.upper / risk.lower).idxmax() == 24
    assert_allclose(res.risk(threshold=risk.upper[24]).exceedance[24], 0.025, atol=1e-6)
    assert_allclose(res.predict(data).dropna(), 10 * risk.estimate, rtol=1e-6)
    # A row that is all but a fitted one takes the other route.
    nudged = res.risk(data.assign(x=data.x + 1e-6), threshold=1.2).dropna()
    assert_allclose(nudged, risk, rtol=0.06, atol=0.03)
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(loaded.risk(threshold=1.2), risk)
    loaded.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        loaded.risk()


@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
def test_prediction_intervals_against_simulation(family):
    data, rng = simulate(7, 2, family, size=40), np.random.default_rng(0)
    with quiet(sms.BoundaryWarning):
        res = model(data, family=family).fit()
    link = FAMILIES[family].link
    centre, _, upper = link(
        res.risk(alpha=2 * stats.norm.sf(1)).iloc[:3, :3].to_numpy().T
    )
    mean = link.inverse(rng.normal(centre, upper - centre, (100_000, 3)))
    if family == "negbin":
        mean *= rng.gamma(1 / res.params["alpha"], res.params["alpha"], mean.shape)
    draws = rng.binomial(40, mean) if family == "binomial" else rng.poisson(40 * mean)
    frame = res.prediction_frame(data.head(3), 0.1)
    assert_allclose(frame.std_err, draws.std(axis=0), rtol=0.015)
    assert_allclose(
        frame[["lower", "upper"]].T, np.quantile(draws, [0.05, 0.95], 0), 0, 1
    )
    if family == "binomial":
        pd.testing.assert_frame_equal(
            res.risk(), res.risk(threshold=data.y.mean() / 40)
        )


def waic_of(values):
    values = values.reshape(-1, values.shape[-1])
    return 2 * (values.var(axis=0) - np.log(np.exp(values).mean(axis=0))).sum()


def test_draws_do_not_depend_on_the_workers():
    one, two = (model().fit_bayes(draws=11_000, rng=5, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.draws, two.draws)
    assert one.diagnostics.ess.min() > 8000


@pytest.mark.slow
def test_quadrature_agrees_with_the_chains_on_a_gaussian_model():
    data, (near,) = sms.datasets.simulate_car(
        25, 3, eta=None, structure="latent", sigma2=1, sigma2_noise=0.05, rng=0
    )
    latent = build(data, near, structure="latent")
    # Flat in the logs of both variances is flat in the logs of the noise and the ratio.
    wide, rho = stats.loguniform(1e-6, 1e3), {"rho": (0.3, 0.6)}
    res = latent.fit_bayes(
        sampler="quadrature", priors=rho | {"sigma2": wide, "sigma2_noise": wide}, rng=0
    )
    chains = latent.fit_bayes(30, 80, 20, priors=rho | {"variance_ratio": wide}, rng=0)
    assert_allclose((res.params - chains.params) / chains.bse, 0, atol=0.1)
    assert_allclose(
        res.random_effects.estimate, chains.random_effects.estimate, atol=0.02
    )
    criterion = waic_of(chains.to_arviz()["log_likelihood"]["y"].to_numpy())
    assert abs(criterion - res.waic) < 1.5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_arviz_gets_the_pointwise_likelihood():
    data = DATA.sample(frac=1, random_state=0)
    res = model(data, family="negbin").fit_bayes(draws=4000, rng=0)
    converted = res.to_arviz()
    values = converted["log_likelihood"]["y"].to_numpy()[0]
    assert abs(waic_of(values) - res.waic) < 1
    assert np.corrcoef(values.mean(axis=0), data.y)[0, 1] < -0.5
    assert np.isfinite(arviz.loo(converted).se)
    errors = build(PANEL, NEAR).fit_bayes(20, 100, 20, rng=0)
    assert "not independent" in errors.to_arviz()["posterior"].attrs["log_likelihood"]
    with pytest.raises(ValueError, match="not independent"):
        errors.to_arviz(log_likelihood=True)


@pytest.mark.parametrize("options", [{}, {"structure": "latent"}, POISSON])
def test_serial_correlation_is_reported(options):
    series = PANEL.effect.to_numpy().reshape(30, 8).copy()
    for t in range(1, 8):
        series[:, t] += 0.9 * series[:, t - 1]
    count = np.random.default_rng(0).poisson(np.exp(3 + 2 * series.ravel()))
    data = PANEL.assign(y=PANEL.y - PANEL.effect + series.ravel(), count=count)
    with (
        quiet(sms.BoundaryWarning),
        pytest.warns(sms.SpecificationWarning, match="ar1=True"),
    ):
        build(data, NEAR, **options).fit()
    if "structure" not in options:
        assert (
            build(data, NEAR, ar1=True, **options).fit().lr_test("rho_time").pval < 1e-6
        )


def test_unevenly_spaced_periods_need_no_lag():
    uneven = PANEL.assign(time=PANEL.time**0.5)
    expected, res = (build(data, NEAR, **POISSON).fit() for data in (PANEL, uneven))
    assert_allclose(res.risk(), expected.risk())
    assert_allclose(res.predict(uneven), expected.fittedvalues)
    with pytest.raises(ValueError, match="not evenly spaced"):
        build(uneven, NEAR, ar1=True)


def test_row_standardised_links_are_recovered():
    binary = build(PANEL, NEAR).fit()
    for weights in (NEAR.normalize(), NEAR.normalize().to_frame().round(4)):
        with pytest.warns(sms.WeightsWarning, match="binary links"):
            assert_allclose(build(PANEL, weights).fit().params, binary.params)
    with pytest.warns(sms.WeightsWarning):
        lagged = build(PANEL, NEAR.normalize(), "y ~ W(x1)")
    means = NEAR.normalize().sparse @ PANEL.x1.to_numpy().reshape(30, 8)
    assert_allclose(lagged.exog[:, 1], means.ravel())
    res = pickle.loads(pickle.dumps(lagged.fit()))
    assert_allclose(res.predict(PANEL), res.fittedvalues)


def test_maps():
    squares = geopandas.points_from_xy(DATA.id % 7, DATA.id // 7).buffer(0.5)
    shapes = geopandas.GeoDataFrame({"id": DATA.id}, geometry=squares)
    res = model(DATA.assign(y=DATA.y.mask(DATA.id == 8)).drop(index=20)).fit()
    ax = res.plot_risk(shapes, "exceedance", extent=(0, 3, 1, 4)).axes[0]
    assert_allclose(ax.collections[0].get_array(), res.risk().exceedance)
    assert (ax.collections[0].get_clim(), ax.get_xlim()) == ((0, 1), (0, 3))
    keys = [text.get_text() for text in ax.get_legend().get_texts()]
    assert keys == ["no data", "no data: predicted"]
    ax = res.plot_random_effects(shapes, cmap="viridis", vmin=-2, vmax=3).axes[0]
    drawn, hatched = ax.collections
    assert (drawn.get_cmap().name, drawn.get_clim()) == ("viridis", (-2, 3))
    assert len(hatched.get_paths()) == 2
    for options, text in [
        ({"extent": (1, 0, 0, 1)}, "xmin"),
        ({"vmin": 9}, "below vmax"),
    ]:
        with pytest.raises(ValueError, match=text):
            res.plot_risk(shapes, **options)
    plt.close("all")
