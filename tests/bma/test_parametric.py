"""Parametric filters against R's BMS, JAGS, and a dense quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sm_spatial as sms
from sm_spatial.bma.core.search import walker_on
from tests.bma.cases import UNEQUAL, build, columbus, columbus_weights
from tests.bma.dense import DensePosterior
from tests.support import delaunay, quiet, reference_values

CASES = reference_values("bma", "parametric")["cases"]
DATA = columbus().set_index("id")
DATA = DATA.assign(zone=(DATA.NSA + DATA.EW) % 3)
FORMS = ["lag", "error", "durbin", "slx", "durbin-error"]
pytestmark = UNEQUAL


def weights_of(case):
    return {k: file and columbus_weights(file) for k, file in case["weights"].items()}


@cache
def fitted(name):
    case = CASES[name]
    options = {key: case[key] for key in ("dependence", "g", "always") if key in case}
    return build(case["formula"], DATA, weights_of(case), **options).fit()


def pick(ours, theirs):
    return ours.loc[[tuple(k.split("/")) if "/" in k else k for k in theirs]].to_numpy()


def gap(ours, theirs, scale=1):
    return np.abs((pick(ours, theirs) - list(theirs.values())) / scale).max()


def effect_gap(res, theirs):
    width = np.ptp(list(theirs.values()), axis=1, keepdims=True)
    return gap(res.effects(), theirs, width)


@pytest.mark.parametrize(
    "name", ["columbus_lag_error", "columbus_hyper", "columbus_durbin"]
)
def test_matches_bms_at_each_node(name):
    res, case = fitted(name), CASES[name]
    found = res.filters.assign(log_evidence=res.log_evidence)
    for key in {"log_evidence", "prob", "rho", "rho_sd"} & set(case):
        assert gap(found[key], case[key]) < 1e-4, key
    assert gap(res.pip, case["pip"]) < 1e-4
    scale = np.abs(list(case.get("bse", case["params"]).values()))
    for key in {"params", "bse"} & set(case):
        assert gap(getattr(res, key), case[key], scale) < 1e-4
    assert_allclose(res.weights_probs, found.prob.groupby("weights", sort=False).sum())
    assert_allclose(
        res.dependence_probs, found.prob.groupby("dependence", sort=False).sum()
    )


def test_intercept_and_effects_match_the_reference():
    res, case = fitted("columbus_lag_error"), CASES["columbus_lag_error_intercept"]
    # The reference takes the errors' level to have the variance sigma^2 / N in every form.
    variances = res.model._spec.lengths[-1] ** 2 * res._fit.posterior.error_variance
    gain = 0
    for (name, form), row in res.filters.assign(variance=variances).iterrows():
        if form == "error":
            level = 1 - row.rho * res.model.weights[name].sparse.sum(axis=1)
            gain += row.prob * row.variance * (1 / (level @ level) - 1 / 49)
    ours = res.params["Intercept"], np.sqrt(res.bse["Intercept"] ** 2 - gain)
    assert_allclose(ours, [case["params"], case["bse"]], 0, 1e-4 * case["bse"])
    theirs = CASES["columbus_durbin_effects"]["effects"]
    assert effect_gap(fitted("columbus_durbin"), theirs) < 0.03


def test_matches_jags():
    res, case = fitted("columbus_jags"), CASES["columbus_jags"]
    assert gap(res.filters.prob, case["prob"]) < 0.01
    scale = np.array(list(case["bse"].values()))
    assert (
        max(gap(res.params, case["params"], scale), gap(res.bse, case["bse"], scale))
        < 0.02
    )
    assert effect_gap(res, case["effects"]) < 0.03


def cut(weights, ids):
    return {k: w and w.subset(ids).normalize("row") for k, w in weights.items()}


def test_new_locations_match_the_reference():
    case = CASES["columbus_predict"]
    weights, new = weights_of(case), DATA.loc[case["new_ids"]]
    old = DATA.drop(new.index)
    res = build(
        case["formula"],
        old,
        cut(weights, old.index),
        dependence=case["dependence"],
        g="uip",
    ).fit()
    assert_allclose(
        res.predict(new, weights=weights), case["predict"], 0, 1e-3 * DATA.CRIME.std()
    )
    together = res.predict(DATA[::-1], weights=weights)
    assert_allclose(together[new.index], res.predict(new, weights=weights))
    assert_allclose(together[old.index], res.fittedvalues)

    with pytest.raises(ValueError, match="new locations need weights="):
        res.predict(new)
    with pytest.raises(ValueError, match="must hold the matrices 'knn4', 'contiguity'"):
        res.predict(new, weights=weights["knn4"])
    with pytest.raises(ValueError, match="have changed"):
        res.predict(DATA.assign(INC=1.0), weights=weights)
    with pytest.raises(ValueError, match="new units 4 lack a covariate"):
        res.predict(new.assign(INC=new.INC.mask(new.index == 4)), weights=weights)
    binary = weights | {"knn4": columbus_weights("columbus_knn4.csv", "B")}
    with pytest.warns(sms.WeightsWarning, match="scaled otherwise"):
        res.predict(new, weights=binary)


# Row sums that differ, a radius that is not 1, islands, and a dense matrix.
RICH = {
    "binary": columbus_weights("columbus_contiguity.csv", "B"),
    "islands": columbus_weights("columbus_band3_islands.csv"),
    "decay": columbus_weights("columbus_invdist2.csv", "B"),
    "none": None,
}
TERMS = ["C(zone)", "INC", "HOVAL", "INC:HOVAL", "OPEN"]


@cache
def rich(g):
    options = {"always": "OPEN", "heredity": True, "model_prior": "uniform"}
    model = build(
        "CRIME ~ " + " + ".join(TERMS), DATA, RICH, dependence=FORMS, g=g, **options
    )
    zones = pd.get_dummies(DATA.zone, drop_first=True, dtype=float)
    blocks = [zones, DATA.INC, DATA.HOVAL, DATA.INC * DATA.HOVAL, DATA.OPEN]
    dense = DensePosterior(
        DATA.CRIME.to_numpy(),
        [block.to_numpy() for block in blocks],
        RICH,
        FORMS,
        g,
        lambda mask: mask[4] and mask[3] <= min(mask[1:3]),
    )
    return model.fit(), dense


# Empirical Bayes has a kink in rho where g reaches 0, which costs both rules digits.
@pytest.mark.parametrize(("g", "tolerance"), [(30, 1e-5), ("ebl", 1e-3)])
def test_posterior_matches_a_dense_quadrature(g, tolerance):
    res, dense = rich(g)
    table = pd.DataFrame(
        {"mass": dense.mass, "rho": dense.mass * dense.rho / dense.radius}
    )
    table = table.groupby([dense.name, dense.form], sort=False).sum()
    assert_allclose(res.filters.prob, table.mass, tolerance)
    assert_allclose(res.filters.rho, table.rho / table.mass, 10 * tolerance)
    assert_allclose(
        res.pair_probs.loc[TERMS, TERMS],
        dense.mask.T * dense.mass @ dense.mask,
        tolerance,
    )
    own = dense.name == "islands"
    given = dense.mass[own] @ dense.mask[own] / dense.mass[own].sum()
    assert_allclose(res.pip_given_weights.islands[TERMS], given, tolerance)
    mean, cov = dense.moments()
    sd = np.sqrt(cov.diagonal())
    assert_allclose(res.params / sd, mean / sd, atol=tolerance)
    assert_allclose(
        res.cov_params() / np.outer(sd, sd), cov / np.outer(sd, sd), atol=tolerance
    )
    theta_in = dense.mass @ (dense.mask[:, 1] * np.isin(dense.form, FORMS[2:]))
    assert_allclose(res.summary_frame().pip["W.INC"], theta_in, tolerance)


@pytest.mark.parametrize("g", [30, "ebl"])
def test_quantiles_match_a_dense_quadrature(g):
    res, dense = rich(g)
    effects = res.effects(0.02)
    for column, name in ((2, "INC"), (5, "OPEN")):
        for effect, row in effects.loc[name].iterrows():
            for level, point in zip((0.5, 0.01, 0.99), row, strict=True):
                low, high = (
                    dense.effect_cdf(point + e, column, effect) for e in (-1e-12, 1e-12)
                )
                assert low - 1.5e-3 < level < high + 1.5e-3, (name, effect, level)
    ends = res.conf_int(0.1).loc["Intercept"]
    assert_allclose(list(map(dense.intercept_cdf, ends)), [0.05, 0.95], atol=1e-3)


def solve_for(resid, x, y, unknown, **options):
    """The values of y[unknown] with the least sum of squared residuals."""
    base = np.where(np.isin(np.arange(len(y)), unknown), 0, y)
    at_zero = resid(base, x, **options)
    slopes = [resid(base + e, x, **options) - at_zero for e in np.eye(len(y))[unknown]]
    return np.linalg.lstsq(np.transpose(slopes), -at_zero, rcond=None)[0]


def test_residuals_and_predictions_match_the_dense_equations():
    res, dense = rich(30)
    resid = sum(prob * f(dense.y, dense.x) for _, prob, f in dense.candidates())
    assert_allclose(res.resid, resid, atol=1e-3)

    # A change of x moves y so that each candidate's residuals stay as they were.
    x, units = dense.x.copy(), np.arange(49)
    x[:3, 5] += 10
    change = sum(
        prob * (solve_for(f, x, dense.y, units) - solve_for(f, dense.x, dense.y, units))
        for _, prob, f in dense.candidates()
    )
    moved = DATA.assign(OPEN=x[:, 5])
    assert_allclose(res.predict(moved) - res.fittedvalues, change, atol=1e-3)
    assert_allclose(res.predict(moved.head(5)), res.predict(moved).head(5))

    # Two new units, linked as the first two are.
    rows = np.r_[units, 0, 1]
    wider = {k: matrix[np.ix_(rows, rows)] for k, (matrix, _) in dense.weights.items()}
    expected = sum(
        prob
        * solve_for(
            f, np.vstack([dense.x, x[:2]]), dense.y[rows], [49, 50], matrix=wider[name]
        )
        for name, prob, f in dense.candidates()
    )
    weights = {
        k: w and sms.SpatialWeights(wider[k], range(1, 52)) for k, w in RICH.items()
    }
    new = moved.head(2).set_axis(pd.Index([50, 51], name="id"))
    with quiet(sms.WeightsWarning):
        assert_allclose(res.predict(new, weights=weights), expected, atol=1e-3)


def test_sampler_finds_the_enumerated_posterior():
    exact = rich(30)[0]
    sampled = exact.model.fit("mc3", 25_000, rng=0)
    assert_allclose(sampled.filters.prob, exact.filters.prob, atol=0.015)
    assert_allclose(sampled.pair_probs, exact.pair_probs, atol=0.025)
    assert_allclose(sampled.params / exact.bse, exact.params / exact.bse, atol=0.04)
    assert_allclose(sampled.bse[:7], exact.bse[:7], rtol=0.05)
    best = exact.filters.prob.idxmax()
    assert_allclose(sampled.filters.loc[best], exact.filters.loc[best], atol=0.015)
    assert_allclose(sampled.top_models(5).log_bf, exact.top_models(5).log_bf, atol=1e-4)
    assert sampled.top_models(5).dependence.equals(exact.top_models(5).dependence)
    assert_allclose(
        sampled.chain_spread.loc["dependence", "mean"], sampled.dependence_probs
    )


def test_chains_give_the_same_bits_for_any_n_jobs():
    model = rich(30)[0].model
    with quiet():
        one, two = (model.fit("mc3", 1000, rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.cov_params().equals(two.cov_params())


def brute_force(model, z):
    """The one model's log Bayes factor, on a grid far finer than its posterior."""
    y, x = model.endog - model.endog.mean(), model.exog - model.exog.mean(axis=0)
    (w,), n = (w.sparse.toarray() for w in model.weights.values()), len(y)
    table = np.column_stack([x, y])
    lagged = w @ table - (w @ table).mean(axis=0)
    if model.dependence[z] == "lag":
        lagged[:, :-1] = 0
    u = np.linspace(-9, 9, 20_001)
    rho = np.tanh(u)[:, None, None]
    gram = (
        table.T @ table
        - rho * (table.T @ lagged + lagged.T @ table)
        + rho**2 * (lagged.T @ lagged)
    )
    rss = 1 / np.linalg.inv(gram)[:, -1, -1]
    values = np.sort(np.linalg.eigvals(w).real)[:-1]
    logs = np.log(1 - rho[:, 0] * values).sum(axis=1) - 2 * np.log(np.cosh(u))
    logs -= (n - 1) / 2 * np.log((gram[:, -1, -1] + n * rss) / (1 + n) / (y @ y))
    peaks = (logs[1:-1] > np.maximum(logs[:-2], logs[2:])) & (
        logs[1:-1] > logs.max() - 8
    )
    return special.logsumexp(logs) + np.log((u[1] - u[0]) / 2) - x.shape[
        1
    ] / 2 * np.log1p(n), peaks.sum()


@pytest.mark.filterwarnings("ignore:fixed_g failed")
def test_integral_holds_with_two_modes_and_at_the_edge():
    w, rng, bimodal = delaunay(40).normalize("row"), np.random.default_rng(5), 0
    dense = w.sparse.toarray()
    values, vectors = np.linalg.eig(dense)
    smooth, rough = vectors.real[:, values.argsort()[[-2, 0]]].T
    # Opposite slopes on a smooth and a rough pattern pull rho two ways.
    samples = [
        (smooth - k * rough + 0.01 * rng.normal(size=40), smooth + k * rough)
        for k in (0.5, 1, 1.5, 2, 2.5, 3)
    ]
    for rho in (0.9999, -0.99):
        x = rng.normal(size=40)
        y = np.linalg.solve(np.eye(40) - rho * dense, x + 0.01 * rng.normal(size=40))
        samples.append((y, x))
    for y, x in samples:
        model = sms.SpatialFilterBMA(
            y, x, w, dependence=["lag", "error"], always="x1", g="uip"
        )
        expected, modes = zip(*(brute_force(model, z) for z in range(2)), strict=True)
        assert_allclose(model.fit().log_evidence, expected, atol=2e-4)
        bimodal += modes[1] > 1
    assert bimodal > 0


def test_units_origins_and_the_scale_of_the_weights_change_nothing():
    formula, w = "CRIME ~ INC + HOVAL", RICH["islands"]
    res = build(formula, DATA, w, dependence=FORMS).fit()
    moved = DATA.assign(CRIME=DATA.CRIME * 1e6 + 1e9, INC=DATA.INC * 1e-3 + 5)
    other = build(
        formula, moved, sms.SpatialWeights(w.sparse * 1e-7, w.ids), dependence=FORMS
    ).fit()
    assert_allclose(other.log_evidence, res.log_evidence, atol=1e-6)
    assert_allclose(other.filters.rho * 1e-7, res.filters.rho, atol=1e-6)
    assert_allclose(
        other.effects().loc["INC"] / 1e9, res.effects().loc["INC"], atol=1e-5
    )


def test_a_lag_in_the_formula_counts_towards_its_columns_effects():
    w, options = columbus_weights("columbus_knn4.csv"), {"g": 49}
    by_hand = build(
        "CRIME ~ INC + W(INC)",
        DATA,
        w,
        dependence="lag",
        always=["INC", "W.INC"],
        **options,
    ).fit()
    durbin = build(
        "CRIME ~ INC", DATA, w, dependence="durbin", always="INC", **options
    ).fit()
    pd.testing.assert_frame_equal(by_hand.effects(), durbin.effects())
    tangled = build("CRIME ~ INC + W(INC):HOVAL", DATA, w, dependence="lag").fit()
    assert "Effects" not in str(tangled.summary())
    with pytest.raises(ValueError, match="not the plain lag"):
        tangled.effects()


def test_speed_of_convergence_by_an_effect():
    res = fitted("columbus_lag_error")
    for effect in ("direct", "total"):
        speed = res.convergence_speed("HOVAL", 0.1, effect=effect).loc["speed"]
        slopes = res.effects().loc[("HOVAL", effect)]
        assert_allclose(
            speed[["median", "upper", "lower"]], -10 * np.log1p(slopes / 10)
        )
    with pytest.raises(ValueError, match="effect must be"):
        res.convergence_speed("HOVAL", 0.1, effect="indirect")


def test_summary_and_plots_show_effects_and_forms():
    res = fitted("columbus_durbin")
    text, effects = str(res.summary()), res.effects()
    assert f"{effects.lower['HOVAL', 'total']:.4f}" in text
    assert "durbin-error" in text
    assert "too short; pass" not in text
    medians = res.plot_effects(1).axes[0].containers[2].lines[0].get_xdata()
    assert_allclose(medians.astype(float), effects["median"]["HOVAL", "total"])
    labels = [
        label.get_text() for label in res.plot_models(3).axes[0].get_yticklabels()
    ]
    best = res.top_models(1).loc[1]
    assert f"{best.weights}, {best.dependence}" in labels
    eigenvectors = build("CRIME ~ INC", DATA, RICH["islands"]).fit()
    assert "too short; pass dependence=" in " ".join(
        str(eigenvectors.summary()).split()
    )


def test_rho_takes_a_degree_of_freedom():
    rng, w = np.random.default_rng(0), delaunay(8).normalize("row")
    model = sms.SpatialFilterBMA(
        rng.normal(size=8),
        rng.normal(size=(8, 5)),
        {"w": w, "none": None},
        dependence="lag",
    )
    walker, full = walker_on(model._spec.space), np.ones(5, np.uint8)
    assert [walker.is_admissible(full, z) for z in range(2)] == [False, True]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("INC", {"dependence": ["lag", "eigenvectors"]}, "cannot compete"),
        ("INC", {"dependence": "sar"}, "dependence must be one of"),
        ("INC", {"dependence": []}, "dependence must be one of"),
        ("INC", {"dependence": ["lag", "none"]}, "candidate matrix"),
        ("INC", {"dependence": "lag", "tolerance": 0.5}, "apply only to"),
        ("INC", {"dependence": "lag", "weights": None}, "needs weights"),
        ("INC + W(INC)", {"dependence": ["lag", "slx"]}, "remove W"),
        (
            "INC",
            {
                "dependence": "lag",
                "weights": sms.SpatialWeights(np.eye(49, k=1), DATA.index),
            },
            "no cycle",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        build(f"CRIME ~ {formula}", DATA, **{"weights": RICH["binary"]} | options)


def test_a_jacobian_that_changes_sign_is_refused():
    links = np.zeros((49, 49))
    links[1:, 0], links[0, 1] = 100, 0.01
    with pytest.raises(ValueError, match="not positive for every rho"):
        build(
            "CRIME ~ INC", DATA, sms.SpatialWeights(links, DATA.index), dependence="lag"
        )


def test_a_term_that_equals_its_lag_is_named():
    same = (DATA.zone.to_numpy()[:, None] == DATA.zone.to_numpy()) & ~np.eye(
        49, dtype=bool
    )
    w = sms.SpatialWeights(same * 1.0, DATA.index).normalize("row")
    with pytest.warns(
        sms.SpecificationWarning, match="'C.zone.' is collinear with its lag"
    ):
        build("CRIME ~ INC + C(zone)", DATA, w, dependence=["lag", "durbin"])


def test_what_needs_another_kind_of_filter_says_so():
    res = fitted("columbus_lag_error")
    for call in (
        res.prediction_frame,
        lambda: res.predictive_density([1]),
        lambda: res.log_score(DATA),
    ):
        with pytest.raises(NotImplementedError, match="no predictive distribution"):
            call()
    plain = build("CRIME ~ INC", DATA).fit()
    with pytest.raises(ValueError, match="dependence="):
        plain.effects()
    with pytest.raises(ValueError, match="dependence="):
        plain.predict(DATA, weights=RICH)
