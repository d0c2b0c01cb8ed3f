"""The kernel and the results against a dense fit of every model."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sm_spatial as sms
from sm_spatial.bma.core import search
from sm_spatial.bma.core._search import Walker
from tests.bma.cases import CASES, UNEQUAL, build, columbus, columbus_weights, model_of
from tests.support import quiet

DATA = columbus().set_index("id")
DATA = DATA.assign(zone=DATA.NSA + 2 * DATA.EW, twin=2 * DATA.INC)
WEIGHTS = {k: columbus_weights(f"columbus_{k}.csv") for k in ("knn4", "band4")} | {
    "none": None
}
PRIOR = {"knn4": 5, "band4": 1, "none": 20}
FORMULA = "CRIME ~ C(zone) + INC + HOVAL + INC:HOVAL + OPEN + twin"
pytestmark = UNEQUAL


def rich(g=30):
    return build(
        FORMULA,
        DATA,
        WEIGHTS,
        g=g,
        always="OPEN",
        heredity=True,
        weights_prior=PRIOR,
        model_prior="uniform",
    )


def dense(g):
    """One row a model and value of g: its mass, and the t laws of HOVAL and of a new y[0]."""
    y, n, rows = DATA.CRIME.to_numpy() - DATA.CRIME.mean(), len(DATA), []
    blocks = {name: DATA[[name]] for name in ("HOVAL", "INC", "twin")}
    blocks["INC:HOVAL"] = DATA.INC * DATA.HOVAL
    blocks["C(zone)"] = pd.get_dummies(DATA.zone, drop_first=True, dtype=float)
    for name, w in WEIGHTS.items():
        vectors = (
            []
            if w is None
            else [sms.EigenvectorFilter(DATA.CRIME, None, w).fit().vectors]
        )
        for mask in itertools.product([0, 1], repeat=5):
            if mask[3] > min(mask[:2]) or (mask[1] and mask[2]):
                continue
            x = np.column_stack(
                [*itertools.compress(blocks.values(), mask), DATA.OPEN, *vectors]
            )
            x -= (means := x.mean(axis=0))
            v = np.linalg.inv(x.T @ x)
            b, d = v @ x.T @ y, x.shape[1]
            r2 = y @ x @ b / (y @ y)
            gs = np.exp(np.arange(-20, 30, 0.2)) if g == "hyper" else np.array([g])
            s = gs / (1 + gs)
            mass = PRIOR[name] * (1 + gs) ** (-d / 2) * (1 - s * r2) ** (-(n - 1) / 2)
            if g == "hyper":
                mass *= gs * (1 + gs) ** -1.5
            variance = y @ y * (1 - s * r2) / (n - 1)
            row = {
                "mass": mass,
                "weights": name,
                **dict(zip(blocks, mask, strict=True)),
            }
            row |= {"centre": s * b[0], "scale": np.sqrt(s * variance * v[0, 0])}
            row["y"] = DATA.CRIME.mean() + s * (x[0] @ b)
            row["y_scale"] = np.sqrt(variance * (1 + 1 / n + s * (x[0] @ v @ x[0])))
            row["a"] = DATA.CRIME.mean() - s * (means @ b)
            row["a_scale"] = np.sqrt(variance * (1 / n + s * (means @ v @ means)))
            rows.append(pd.DataFrame(row))
    table = pd.concat(rows)
    return table.assign(mass=table.mass / table.mass.sum())


@pytest.mark.parametrize("g", [30, "hyper"])
def test_against_dense_fits(g):
    res, table = rich(g).fit(), dense(g)
    terms = ["HOVAL", "INC", "twin", "INC:HOVAL", "C(zone)"]
    assert_allclose(res.pip[terms], table.mass @ table[terms], rtol=1e-8)
    assert_allclose(
        res.weights_probs, table.groupby("weights", sort=False).mass.sum(), rtol=1e-8
    )
    held = table[table.HOVAL == 1]
    law, mass = stats.t(48, held.centre, held.scale), held.mass.to_numpy()
    mean = mass @ law.mean()
    assert_allclose(res.params["HOVAL"], mean, rtol=1e-8)
    assert_allclose(
        res.bse["HOVAL"] ** 2, mass @ (law.var() + law.mean() ** 2) - mean**2, rtol=1e-8
    )
    assert_allclose(res.conditional_params["HOVAL"], mean / mass.sum(), rtol=1e-8)
    second = mass @ (law.var() + law.mean() ** 2) / mass.sum()
    assert_allclose(
        res.conditional_bse["HOVAL"] ** 2, second - (mean / mass.sum()) ** 2, rtol=1e-7
    )
    assert_allclose(res.density("HOVAL", [-0.2]), mass @ law.pdf(-0.2), rtol=1e-5)
    assert_allclose(res.sign_probs.negative["HOVAL"], mass @ law.cdf(0), rtol=1e-5)
    assert_allclose(mass @ law.cdf(res.conf_int().loc["HOVAL", 0]), 0.025, rtol=1e-4)
    intercept = stats.t(48, table.a, table.a_scale)
    variance = table.mass @ (intercept.var() + (table.a - table.mass @ table.a) ** 2)
    assert_allclose(res.bse["Intercept"] ** 2, variance, rtol=1e-7)
    expected = table.mass @ stats.t(48, table.y, table.y_scale).pdf(20)
    assert_allclose(res.predictive_density([20], DATA.head(1)), expected, rtol=1e-5)
    assert_allclose(res.prediction_frame().estimate.iloc[0], table.mass @ table.y)


@pytest.mark.parametrize("g", [30, "ebl", "hyper"])
def test_sampler_finds_the_enumerated_posterior(g):
    model = rich(g)
    exact, sampled = model.fit(), model.fit("mc3", 150_000, rng=0)
    assert_allclose(sampled.joint_probs, exact.joint_probs, atol=0.02)
    assert_allclose(sampled.bse, exact.bse, rtol=0.05)
    assert_allclose(sampled.sign_probs, exact.sign_probs, atol=0.05)
    assert_allclose(sampled.top_models(5).log_bf, exact.top_models(5).log_bf)


def test_acceptance_rate_of_a_chain_with_two_states():
    model = build("CRIME ~ OPEN", DATA)
    # A flip is always proposed, so the chain moves twice as often as it is in the rarer state.
    rarer = min(pip := model.fit().pip["OPEN"], 1 - pip)
    rates = model.fit("mc3", 50_000, rng=0).acceptance_rates["terms"]
    assert_allclose(rates, 2 * rarer, atol=0.01)


def test_kernel_follows_its_numpy_twin():
    model = build("CRIME ~ C(zone) + INC + HOVAL + OPEN", DATA, WEIGHTS, g=30)
    space, uniforms = model._spec.space, np.random.default_rng(0).random((2000, 4))

    def score(mask, z):
        return exact_score(tuple(mask), z)

    @cache
    def exact_score(mask, z):
        columns = np.flatnonzero(np.repeat(mask, np.diff(space.starts)))
        gram, d = space.gram[z], len(columns) + space.n_vectors[z]
        cross = gram[columns, -1]
        rss = gram[-1, -1] - cross @ np.linalg.solve(
            gram[np.ix_(columns, columns)], cross
        )
        size = int(sum(mask))
        return (
            special.betaln(1 + size, 5 - size)
            - d / 2 * np.log(31)
            - 24 * np.log(1 - 30 / 31 * (1 - rss))
        )

    mask, z, visited = np.zeros(4, np.uint8), 2, []
    masks, filters, scores, stays = Walker(space).sample(
        mask, z, uniforms, np.zeros(3)
    )[0]
    for u in uniforms:
        flipped = mask ^ (np.arange(4) == int(4 * u[0]))
        if np.log(u[1]) < score(flipped, z) - score(mask, z):
            mask = flipped
        other = [i for i in range(3) if i != z][int(2 * u[2])]
        if np.log(u[3]) < score(mask, other) - score(mask, z):
            z = other
        visited.append([*mask, z, score(mask, z)])
    assert_allclose(
        np.column_stack([masks, filters, scores]).repeat(stays, axis=0), visited
    )


def test_blocks_and_representatives(monkeypatch):
    model = model_of(CASES["fls12_uip_uniform"])
    whole = model.fit()
    monkeypatch.setattr(search, "_TERMS_IN_A_TASK", 7)
    monkeypatch.setattr(search, "N_REPRESENTATIVE", 400)
    parts = model.fit(n_jobs=2)
    assert_allclose(parts.cov_params(), whole.cov_params(), rtol=1e-8)
    assert_allclose(parts.sign_probs, whole.sign_probs, atol=0.005)


def test_seeds_and_disagreement():
    model = model_of(CASES["fls41_mc3"])
    with pytest.warns(sms.MixingWarning):
        one, two = (model.fit(draws=300, rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.params.equals(two.params)
    assert "MixingWarning" in str(one.summary())


def test_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 80))
    res = sms.SpatialFilterBMA(3 * x[:, 7] + rng.normal(size=30), x, prior_size=3).fit(
        draws=50_000, rng=0
    )
    assert res.pip["x8"] > 0.99
    assert np.isfinite(res.conf_int()).all().all()
    assert res.size_distribution[28:].sum() == 0


def test_convergence_speed():
    res = model_of(CASES["fls12_uip_uniform"]).fit()
    table, curve = (
        res.convergence_speed("GDP60", 32),
        res.convergence_density("GDP60", 32),
    )
    speeds = -np.log(1 + 32 * res.conf_int().loc["GDP60"].to_numpy()) / 32
    assert_allclose(table.loc["speed", ["upper", "lower"]], speeds)
    assert_allclose(table.loc["half_life", ["lower", "upper"]], np.log(2) / speeds)
    assert_allclose(integrate.trapezoid(curve, curve.index), 1, atol=1e-3)


def test_missing_rows_cut_the_weights():
    with pytest.warns(sms.MissingDataWarning, match="cut"):
        res = build(
            "CRIME ~ INC",
            DATA.assign(INC=DATA.INC.mask(DATA.index == 7)),
            WEIGHTS["knn4"],
        ).fit()
    rest = DATA.drop(7)
    by_hand = build(
        "CRIME ~ INC", rest, WEIGHTS["knn4"].subset(rest.index).normalize()
    ).fit()
    assert_allclose(res.params, by_hand.params)
    assert_allclose(res.predict(DATA).drop(7), by_hand.fittedvalues)
    w, e = by_hand.model.weights["W"].sparse, by_hand.resid.to_numpy()
    assert_allclose(res.resid_moran.moran_i, e @ w @ e / (e @ e))


def test_refusals():
    with pytest.raises(ValueError, match="constant: 'flat'"):
        build("CRIME ~ INC + flat", DATA.assign(flat=2.0))
    with pytest.raises(ValueError, match="collinear"):
        build(FORMULA, DATA, always=["INC", "twin"])
    with pytest.raises(ValueError, match="hyper_a"):
        build(FORMULA, DATA, hyper_a=4)
    with pytest.raises(sms.TooLargeError):
        model_of(CASES["fls41_mc3"]).fit("enumerate")
    with pytest.raises(ValueError, match="fitted locations"):
        rich().fit().predict(DATA.rename(index=lambda i: i + 100))


def test_plots():
    res = rich().fit()
    assert_allclose(
        [bar.get_width() for bar in res.plot_pip().axes[0].patches],
        sorted(res.pip)[::-1],
    )
    assert_allclose(res.plot_joint().axes[0].images[0].get_array().sum(), res.pip.sum())
    assert_allclose(
        res.plot_models(5).axes[0].get_xlim()[1], res.top_models(5).prob.sum()
    )
    assert_allclose(
        res.plot_density("HOVAL").axes[0].lines[1].get_ydata()[1], 1 - res.pip["HOVAL"]
    )


def lattice(side):
    points = np.indices((side, side)).reshape(2, -1).T
    return sms.SpatialWeights.distance_band(points, 1).normalize().sparse.toarray()


@pytest.mark.parametrize("rho", [0.7, -0.6])
def test_filter_on_a_lattice(rho):
    w, rng = lattice(12), np.random.default_rng(0)
    y, order = (
        np.linalg.solve(np.eye(144) - rho * w, rng.normal(size=144)),
        rng.permutation(144),
    )
    res = sms.EigenvectorFilter(y, None, w).fit()
    other = sms.EigenvectorFilter(y[order], None, w[np.ix_(order, order)]).fit()
    e, f = res.vectors.to_numpy(), other.vectors.to_numpy()
    assert_allclose((e @ e.T)[np.ix_(order, order)], f @ f.T, atol=1e-9)
    resid = y - y.mean() - e @ (e.T @ y)
    assert_allclose(res.path.moran_i.iloc[-1], resid @ w @ resid / (resid @ resid))
    assert (
        res.path.statistic.abs().iloc[-1] < 0.5 < 4 < res.path.statistic.abs().iloc[0]
    )
    with quiet():
        leading = sms.EigenvectorFilter(y, None, w).fit(n_leading=70)
    assert_allclose(leading.path, res.path, atol=1e-7)
    assert "sparse eigensolver" in str(leading.summary())


def test_a_term_that_can_never_enter_is_named():
    with pytest.warns(sms.SpecificationWarning, match="'twin' can enter no"):
        build("CRIME ~ INC + OPEN + twin", DATA, always="INC")


def test_idle_options_and_growth_in_percent_are_reported():
    with pytest.warns(sms.SpecificationWarning, match="no use without weights"):
        res = build("CRIME ~ INC + OPEN", DATA, tolerance=0.5).fit()
    with pytest.warns(sms.SpecificationWarning, match="not percent"):
        res.convergence_speed("INC", 10)
