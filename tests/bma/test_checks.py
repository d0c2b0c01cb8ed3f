"""The figures behind ``checks()``, the warnings, and the length of a summary."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import sm_spatial as sms
from sm_spatial.bma.core import mixture
from tests.bma.violations import capitals, panel
from tests.support import ROOT, quiet

build = sms.SpatialFilterBMA.from_formula
DATA, WEIGHTS = sms.datasets.simulate_spatial_bma("knn", rng=0)
US = sms.datasets.load_us_states()
OUTPUT = "np.log(gsp) ~ np.log(emp) + np.log(pc) + np.log(pcap) + unemp"


def messages(call):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in raised]


def test_the_states_errors_are_not_independent_in_any_order_of_the_rows():
    e = smf.ols(f"{OUTPUT} + C(state) + C(year)", US).fit().resid
    e = US.assign(e=e).pivot(index="year", columns="state", values="e").to_numpy()
    products = e[1:] * e[:-1]
    z = (products.sum() + (e**2).sum() / 17) / np.linalg.norm(products)
    shuffled = US.sample(frac=1, random_state=0, ignore_index=True)
    with quiet():
        table = build(OUTPUT, shuffled, absorb=["state", "year"]).fit().checks()
    assert table.statistic["independent_errors"] == pytest.approx(z)
    assert not table.passed["independent_errors"]


def test_one_grouping_takes_the_rows_as_they_came():
    data = panel(0, 0.8)
    data.index = np.random.default_rng(0).permutation(len(data))
    with pytest.warns(sms.SpecificationWarning, match="independent_errors failed"):
        build("y ~ x1", data, absorb="unit").fit()
    pairs = build("y ~ x1", data[data.year < 2], absorb="unit").fit()
    assert pairs.checks().passed["independent_errors"] is pd.NA


def test_the_factor_is_the_robust_sd_over_the_plain_one():
    with quiet():
        res = capitals(0, capital_sd=4)
    data = pd.DataFrame(res.model.exog, columns=res.model.exog_names)
    ols = smf.ols("e ~ x1 + capital", data.assign(e=res.resid)).fit()
    ratio = (ols.HC1_se / ols.bse)["capital"]
    row = res.checks().loc["equal_variances"]
    assert row.statistic == pytest.approx(ratio)
    assert f"'capital' {ratio:.2f}" in row.advice and "x1" not in row.advice


def test_a_close_fit_inflates_the_variance():
    data = US[US.year == 1986]
    with pytest.warns(sms.SpecificationWarning, match='fixed_g failed.*g="hyper"'):
        res = build(OUTPUT, data).fit()
    terms = " + ".join(res.top_models(1).terms[1])
    r2 = smf.ols(f"np.log(gsp) ~ {terms}", data).fit().rsquared
    assert res.checks().statistic["fixed_g"] == pytest.approx(1 + r2 / 49 / (1 - r2))


@pytest.mark.parametrize(
    "options",
    [{"g": "ebl"}, {"g": "hyper"}, {}, {"weights": WEIGHTS, "dependence": "lag"}],
)
def test_an_identity_warns_once(options):
    model = build("y ~ x1 + x2 + x4", DATA.eval("y = x1 + 2 * x4"), **options)
    (message,) = messages(model.fit)
    assert "exact function of 'x1', 'x4'" in message


def test_the_default_filter_warns_unless_it_is_named():
    model = build("y ~ x1 + x4", DATA, WEIGHTS)
    assert model.dependence == ("eigenvectors",)
    with pytest.warns(sms.SpecificationWarning, match='dependence=."lag"'):
        default = model.fit()
    named = build("y ~ x1 + x4", DATA, WEIGHTS, dependence="eigenvectors").fit()
    assert default.params.equals(named.params)
    for res in (default, named):
        assert " ".join(res.summary().extra_txt.split()).count("too short; pass") == 1
    assert "dependence=" in named.checks().advice["group_shocks"]
    assert build("y ~ x1 + x4", DATA).fit().checks().passed.notna().all()


def test_the_filter_alone_has_untested_rows():
    res = sms.EigenvectorFilter(DATA.y, None, WEIGHTS["knn"]).fit()
    assert res.checks().passed.isna().to_dict() == {
        "group_shocks": True,
        "true_matrix": True,
    }


def test_an_older_file_lacks_only_what_needs_measuring():
    res = sms.load(ROOT / "tests/saved/v2/bma-absorbed.pickle")
    lacking = res.checks().passed.isna()
    assert lacking.index[lacking].tolist() == ["independent_errors", "equal_variances"]
    with quiet():
        assert res.model.fit().checks().passed["equal_variances"] is not pd.NA


def test_the_intercept_has_the_variance_of_dependent_errors():
    spread = np.eye(255) - 0.8 * WEIGHTS["knn"].sparse.toarray()
    errors = np.linalg.solve(spread, np.random.default_rng(0).normal(size=255))
    res = build(
        "y ~ x1", DATA.assign(y=DATA.x1 + errors), WEIGHTS["knn"], dependence="error"
    ).fit()
    sd = res.resid.std() / np.sqrt(255) / (1 - res.filters.rho.iloc[0])
    assert res.bse["Intercept"] == pytest.approx(sd, rel=0.02)
    assert np.ptp(res.conf_int().loc["Intercept"]) == pytest.approx(3.92 * sd, rel=0.08)


def test_one_warning_lists_the_matrices_under_which_a_term_is_its_own_lag():
    zone = np.arange(255) % 5
    same = 1.0 * (zone[:, None] == zone) - np.eye(255)
    weights = {name: sms.SpatialWeights(same, DATA.index) for name in "ab"}
    data = DATA.assign(zone=zone)
    (message,) = messages(
        lambda: build("y ~ x1 + C(zone)", data, weights, dependence="slx")
    )
    assert "'C(zone)' is collinear with its lag under the weights 'a', 'b'" in message


def test_a_summary_leaves_out_the_columns_of_fixed_effects():
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(800, 2)), columns=["x", "y"]
    )
    data["region"] = np.arange(800) % 200
    text = str(build("y ~ x + C(region)", data, always="C(region)").fit().summary())
    assert len(text.splitlines()) < 30 and "199 columns" in text
    data = DATA.assign(zone=np.arange(255) % 20)
    res = build("y ~ x1 + C(zone)", data, WEIGHTS["knn"], dependence="slx").fit()
    text = str(res.summary())
    assert "[T." not in text and "W.x1" in text and "indirect" in text


@pytest.mark.parametrize("df", [4, 47, 100_000])
def test_the_table_of_students_distribution(df):
    t = np.sinh(np.random.default_rng(0).uniform(-12, 12, 2000))
    assert_allclose(mixture.student_cdf(df, t), special.stdtr(df, t), 0, 1e-10)


def test_interpolated_nodes_of_the_hyper_g_prior_are_the_exact_ones():
    space = build("y ~ x1", DATA, g="hyper")._spec.space
    rss = np.random.default_rng(0).uniform(0.2, 1, 1000)
    nodes, weights = mixture._shrinkage_rule(space, rss, np.full(1000, 3.0))
    exact = mixture._gauss_rule(space, rss[:50], 3)
    assert_allclose([1 - nodes[:50], weights[:50]], exact.swapaxes(0, 1), 0, 1e-5)
