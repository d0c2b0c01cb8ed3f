"""Instrument sets, transforms, invariances and refusals."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.gmm.cases import (
    SHORT,
    build,
    contiguity,
    firms,
    fit,
    simulated,
    states,
    wide,
)
from tests.support import nearest, quiet

FULL = {"collapse": False, "instrument_lags": None}
DATA, W, M = simulated((15, 17), 10)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 18),
        (FULL, 248),
        ({"collapse": False, "instrument_lags": 2}, 94),
        ({"instrument_lags": None}, 52),
        (FULL | {"exogenous": ["x1", "x2"], "exogenous_instruments": "all"}, 392),
        ({"spatial_instruments": 2}, 27),
        ({"exogenous": "x1"}, 14),
        ({"spatial_lag": False, "spacetime_lag": False}, 9),
        ({"gmm_instruments": {"x1": (2, 2), "y": (3, None)}}, 22),
    ],
)
def test_instrument_counts(options, count):
    res = fit("y ~ x1 + x2", DATA, W, steps=1, **options)
    assert res.n_instruments == len(res.instruments) == count


def dense_two_step(y, columns, instruments, g):
    """Two-step GMM with errors G v, from (periods, units) arrays and instruments by period."""
    dy, dx = np.diff(y, axis=0)[1:], np.diff(np.dstack(columns), axis=0)[1:]
    z = np.array([instruments(t) for t in range(2, len(y))])
    zx, zy, zg = np.einsum("tnl,tnk->lk", z, dx), np.einsum("tnl,tn->l", z, dy), g.T @ z
    h = 2 * np.eye(len(z)) - np.eye(len(z), k=1) - np.eye(len(z), k=-1)
    cov = np.einsum("tnl,ts,snm->lm", zg, h, zg, optimize=True)
    for step in (1, 2):
        a = np.linalg.inv(cov)
        b = np.linalg.solve(zx.T @ a @ zx, zx.T @ a @ zy)
        if step == 1:
            q = np.einsum("tnl,tn->nl", zg, (dy - dx @ b) @ np.linalg.inv(g).T)
            cov = q.T @ q
    return b, zx, zy, cov


@pytest.mark.parametrize("errors", ["sma", "sar"])
def test_own_error_weights_and_mixed_regressors_against_dense(errors):
    m = nearest(255).normalize("row")
    res = fit(
        "y ~ x1 + x2 + W(x2)",
        DATA,
        W,
        errors=errors,
        error_weights=m,
        endogenous="x1",
        exogenous="x2",
        instrument_lags=1,
    )
    y, x1, x2 = (wide(DATA, name) for name in ("y", "x1", "x2"))
    w, lagged = W.sparse.toarray(), np.roll(y, 1, axis=0)
    g = np.eye(255) - res.error_params["rho"] * m.sparse.toarray()

    def instruments(t):
        dx = x2[t] - x2[t - 1]
        return np.transpose(
            [y[t - 2], w @ y[t - 2], x1[t - 2], w @ x1[t - 2], dx, w @ dx, w @ w @ dx]
        )

    columns = [lagged, y @ w.T, lagged @ w.T, x1, x2, x2 @ w.T]
    b, zx, zy, cov = dense_two_step(
        y, columns, instruments, g if errors == "sma" else np.linalg.inv(g)
    )
    assert_allclose(res.params, b, rtol=1e-7)
    assert_allclose(
        res.hansen.stat, (zy - zx @ b) @ np.linalg.solve(cov, zy - zx @ b), rtol=1e-7
    )


def test_difference_in_hansen_and_strength_against_dense():
    res = fit(
        "y ~ x1 + x2", DATA, W, errors="iid", instrument_lags=1, spatial_instruments=2
    )
    y, x1, x2 = (wide(DATA, name) for name in ("y", "x1", "x2"))
    w, lagged = W.sparse.toarray(), np.roll(y, 1, axis=0)

    def instruments(t):
        return np.transpose(
            [u for v in (y[t - 2], x1[t - 1], x2[t - 1]) for u in (v, w @ v, w @ w @ v)]
        )

    columns = [lagged, y @ w.T, lagged @ w.T, x1, x2]
    _, zx, zy, cov = dense_two_step(y, columns, instruments, np.eye(255))

    def criterion(count):
        white = np.linalg.inv(np.linalg.cholesky(cov[:count, :count]))
        return np.linalg.lstsq(white @ zx[:count], white @ zy[:count], rcond=None)[1][0]

    test = res.difference_in_hansen("x2")
    assert_allclose([test.stat, test.df], [criterion(9) - criterion(6), 3], rtol=1e-7)
    assert "not identified" in res.difference_in_hansen(["x1", "x2"]).note
    z, dx = (
        np.vstack([instruments(t) for t in range(2, 10)]),
        np.diff(np.dstack(columns), axis=0)[1:].reshape(-1, 5),
    )
    basis = np.linalg.qr(z)[0]
    u = dx @ np.linalg.inv(dx.T @ basis @ basis.T @ dx)[:, 1]
    explained = ((basis.T @ u) ** 2).sum()
    assert_allclose(
        res.strength, explained / 5 / ((u @ u - explained) / (len(u) - 9)), rtol=1e-7
    )


def test_level_instruments_are_what_system_gmm_adds():
    system = fit("n ~ w + k", firms(), system=True, system_constant=True)
    assert system.difference_in_hansen("levels").df == 3
    assert system.hansen.df == fit("n ~ w + k", firms()).hansen.df + 3
    assert "Diff.-in-Hansen" in str(system.summary())
    assert np.isnan(system.sargan.stat)


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "iid"},
        {"errors": "sma", "time_effects": True},
        {"errors": "sar", "exogenous": "x1", "exogenous_instruments": "all"},
    ],
)
def test_deviations_equal_differences_with_full_instruments(options, steps):
    a, b = (
        fit(
            "y ~ x1",
            DATA.query("period <= 6"),
            W,
            transform=transform,
            steps=steps,
            **FULL,
            **options,
        )
        for transform in ("difference", "fod")
    )
    assert_allclose(b.params, a.params, rtol=1e-6)
    assert_allclose(b.bse, a.bse, rtol=1e-6)
    assert_allclose([t.stat for t in b._tests], [t.stat for t in a._tests], rtol=1e-6)


def test_deviations_with_gaps_are_2sls_on_transformed_rows():
    data = firms().query("id % 3 != 0 or year != 1980")
    rows = []
    for unit, frame in data.set_index("year").groupby("id"):
        frame = frame.reindex(range(1976, 1985))
        frame = frame.assign(lag=frame.n.shift(), lag2=frame.n.shift(2))
        usable = frame.dropna(subset=["n", "lag"])
        values = usable[["n", "lag", "w"]].to_numpy()
        for i in range(len(values) - 1):
            later = len(values) - 1 - i
            deviation = np.sqrt(later / (later + 1)) * (
                values[i] - values[i + 1 :].mean(axis=0)
            )
            rows.append([unit, *deviation, *usable[["lag", "lag2"]].iloc[i].fillna(0)])
    rows = np.array(rows)
    peer = IV2SLS(rows[:, 1], rows[:, 3], rows[:, 2], rows[:, 4:]).fit(
        cov_type="clustered", clusters=rows[:, 0].astype(int)
    )
    res = fit("n ~ w", data, transform="fod", exogenous="w", instrument_lags=2, steps=1)
    assert res.nobs == len(rows)
    assert_allclose(res.params[::-1], peer.params, rtol=1e-8)
    assert_allclose(res.bse[::-1], peer.std_errors, rtol=1e-8)


def test_variances_under_iid_errors_in_an_unbalanced_panel():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame(
        {"unit": np.arange(n).repeat(5), "period": np.tile(range(5), n)}
    )
    data["x"] = rng.normal(size=5 * n)
    data["y"] = data.x + rng.normal(0, 1, n).repeat(5) + rng.normal(0, 2, 5 * n)
    data = data[data.period < 3 + data.unit % 3]
    res = fit("y ~ x", data, lags=0, exogenous="x")
    resid = (data.y - res.params["x"] * data.x).groupby(data.unit)
    sigma2_v = (resid.diff() ** 2).mean() / 2
    sigma2_mu = resid.mean().var(ddof=0) - (sigma2_v / resid.size()).mean()
    assert_allclose(res.error_params, [0, sigma2_v, sigma2_mu])
    assert_allclose(res.error_params, [0, 4, 1], rtol=0.1)


def test_durbin_term_equals_a_column_made_by_hand():
    data = DATA.assign(wx=(wide(DATA, "x1") @ W.sparse.toarray().T).T.ravel())
    assert_allclose(
        fit("y ~ x1 + W(x1)", data, W).params,
        fit("y ~ x1 + wx", data, W).params,
        rtol=1e-6,
    )


def test_status_can_name_a_variable_or_a_term():
    formula = "n ~ w + L(w) + k"
    by_variable = fit(formula, firms(), exogenous="w").params
    for names in (["w", "L1.w"], ["w", "L(w)"], ["L(w, 1)", "w"]):
        assert_allclose(fit(formula, firms(), exogenous=names).params, by_variable)
    lags = fit("n ~ L(w)", firms(), endogenous="L1.w").instruments.query(
        "group == 'w'"
    )["lag"]
    assert list(lags) == [3, 4, 5]


def test_external_instruments_as_values():
    data = firms()
    named = fit("n ~ w", data, instruments=["ys", "k"])
    assert_allclose(
        fit("n ~ w", data, instruments=data[["ys", "k"]].to_numpy()).params,
        named.params,
    )
    arrays = sms.DynamicSpatialGMM(
        data.n,
        data[["w"]],
        entity=data.id,
        time=data.year,
        instruments=data[["ys", "k"]],
    )
    with quiet():
        assert_allclose(arrays.fit().params, named.params)
    assert named.n_instruments == 8


def test_units_of_measurement_and_labels_do_not_matter():
    data, w = states(1980), contiguity()
    res = fit("e ~ q + k", data, w, **SHORT)
    scaled = fit("e ~ q + k", data.assign(e=data.e * 1e6, q=data.q * 1e-7), w, **SHORT)
    assert_allclose(scaled.params / [1, 1, 1, 1e13, 1e6], res.params, rtol=1e-6)
    assert_allclose(scaled.hansen.stat, res.hansen.stat, rtol=1e-6)
    codes = pd.Series(np.random.default_rng(0).permutation(48), w.ids)
    relabelled = sms.SpatialWeights(w, [f"{code:05d}" for code in codes])
    assert_allclose(
        fit(
            "e ~ q + k", data.assign(id=data.id.map(codes)), relabelled, **SHORT
        ).params,
        res.params,
        rtol=1e-6,
    )


def test_dense_weights_give_the_same_fit_as_sparse_ones(monkeypatch):
    data, w, m = simulated((21, 21))
    sparse = fit("y ~ x1", data, w, error_weights=m)
    monkeypatch.setattr("sm_spatial.linalg.factor.DENSE_SHARE", 0)
    monkeypatch.setattr("sm_spatial.linalg.spectrum.DENSE_SHARE", 0)
    dense = fit("y ~ x1", data, w.sparse, error_weights=m.sparse)
    assert isinstance(dense.model._spec.spectrum.product_form, np.ndarray)
    assert_allclose(dense.effects(2), sparse.effects(2), rtol=1e-5)
    assert_allclose(dense.forecast(2), sparse.forecast(2), atol=1e-5)


def test_short_panels_have_no_tests():
    res = fit("y ~ 1", DATA.query("period <= 3"))
    assert np.isnan(
        [res.hansen.stat, res.sargan.pval, res.ar_test(1).stat, res.ar_test(9).pval]
    ).all()
    assert "exactly identified" in str(res.summary())


@pytest.mark.parametrize(
    ("category", "message", "make"),
    [
        (
            sms.WeightsWarning,
            "spectral radius 0.5",
            lambda: build("y ~ x1", DATA, W.sparse / 2),
        ),
        (
            sms.InstrumentWarning,
            "instruments are many",
            lambda: build("y ~ x1 + x2", DATA, W, **FULL),
        ),
        (
            sms.InstrumentWarning,
            "weak",
            lambda: build("e ~ q + k", states(1980), contiguity(), **SHORT),
        ),
        (
            sms.BoundaryWarning,
            "bound",
            lambda: build(
                "y ~ x1 + x2",
                simulated(errors="sar", error_rho=0.97)[0],
                error_weights=simulated()[2],
            ),
        ),
    ],
)
def test_doubts_are_raised_and_repeated(category, message, make):
    with pytest.warns(sms.SpatialWarning) as caught:
        summary = make().fit().summary()
    assert any(w.category is category and message in str(w.message) for w in caught)
    assert any(
        line.startswith(category.__name__) and message in line
        for line in summary.extra_txt.splitlines()
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ L(y)", {}, "keywords lags"),
        ("y ~ x1 + W(y):x2", {}, "keywords lags"),
        ("np.exp(y / 99) ~ I(L(y) ** 2)", {}, "keywords lags"),
        ("y + x1 ~ x2", {}, "one response"),
        ("y ~ x1 + unit", {}, "'unit' does not vary"),
        ("y ~ x1 + unit", {"transform": "fod"}, "'unit' does not vary"),
        ("y ~ x1 + I(2 * x1 + unit)", {}, r"'I\(2 \* x1 \+ unit\)' is collinear"),
        ("y ~ period", {"time_effects": True}, "'period' is collinear.*time effects"),
        ("y ~ x1", {"system": True}, "not derived for errors='sma'"),
        ("y ~ x1", {"system_constant": True}, "system=True"),
        ("y ~ x1", {"errors": "iid", "error_weights": M}, "no use"),
        ("y ~ x1", {"errors": "sar", "weights": None}, "needs weights"),
        ("y ~ x1", {"errors": "SMA"}, "errors must be one of"),
        ("y ~ W(x1)", {"weights": None}, "needs one weights"),
        ("y ~ x1", {"exogenous": "x2"}, "exogenous names 'x2'"),
        ("y ~ x1", {"exogenous": "x1", "endogenous": "x1"}, "both"),
        ("y ~ x1", {"exogenous_instruments": "all"}, "listed as exogenous"),
        ("y ~ x1", {"gmm_instruments": {"y": (1, 2)}}, "from lag 2"),
        ("y ~ x1", {"gmm_instruments": {"z": (1, 2)}}, "'z'"),
        ("y ~ x1", {"instrument_lags": 0}, "at least 1"),
        ("y ~ 1", {"instrument_lags": 1}, "2 independent instruments for 3"),
        (
            "y ~ x1 + x2",
            FULL | {"spatial_instruments": 2},
            "372 instruments for 255 units",
        ),
        ("y ~ x1", {"steps": 3}, "steps"),
        ("y ~ x1", {"cov_type": "HC1"}, "cov_type"),
        ("y ~ x1", {"subset": DATA.period < 3}, "too few periods"),
        ("y ~ x1", {"subset": DATA.index != 23}, "balanced.*unit 2 in period 4"),
        ("y ~ x1", {"subset": DATA.unit != 23}, "not in the data: 23; cut.*subset"),
        (
            "I(2 * x1 + x2) ~ x1 + L(x1)",
            {"weights": None, "subset": DATA.period < 2},
            "missing in every row",
        ),
    ],
)
def test_refusals_name_the_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA, **{"weights": W} | options)


def test_a_stray_period_is_only_a_gap():
    stray = firms().assign(year=lambda data: data.year.mask(data.index == 6, 19830))
    a, b = (fit("n ~ w", data, time_effects=True) for data in (stray, firms().drop(6)))
    assert_allclose([*a.params, a.ar_test(2).stat], [*b.params, b.ar_test(2).stat])


def test_exact_fit_is_refused():
    with pytest.raises(ValueError, match="exactly"):
        fit("z ~ x1", DATA.assign(z=2 * DATA.x1 + DATA.unit), lags=0)


def first_lags(res):
    return res.instruments.groupby("series")["lag"].min().to_dict()


def test_a_status_covers_what_is_computed_from_the_variable():
    formula = "y ~ x1 + I(x1**2) + x1:x2 + np.arcsinh(x2)"
    lags = first_lags(fit(formula, DATA, endogenous="x1"))
    assert lags == {"y": 2, "x1": 2, "I(x1 ** 2)": 2, "x1:x2": 2, "np.arcsinh(x2)": 1}
    notes = str(fit(formula, DATA, exogenous="x2", endogenous="I(x1**2)").summary())
    assert "Exogenous: np.arcsinh(x2)." in notes
    assert "Predetermined: x1, x1:x2." in notes
    assert "Endogenous: I(x1 ** 2)." in notes
    nested = fit(
        "y ~ np.tanh(x1) + I(np.tanh(x1) ** 2)", DATA, endogenous="np.tanh(x1)"
    )
    assert set(first_lags(nested).values()) == {2}


def test_an_endogenous_durbin_term_never_instruments_itself():
    res = fit("y ~ x1 + W(x1)", DATA, W, exogenous="x1", endogenous="W.x1")
    assert res.instruments.query("series == 'W.x1'")["lag"].tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    "options", [{"instruments": "size"}, {"gmm_instruments": {"x2": (20, 30)}}]
)
def test_an_instrument_without_effect_is_named(options):
    with pytest.warns(sms.InstrumentWarning, match="'(size|x2)' adds no instrument"):
        build("y ~ x1", DATA.assign(size=DATA.unit % 7), **options)


@pytest.mark.parametrize("name", ["W.y", "W(y)"])
def test_lag_ranges_belong_to_variables(name):
    with pytest.raises(ValueError, match="name 'y' instead"):
        build("y ~ x1", DATA, W, gmm_instruments={name: (3, 4)})


def test_one_unit_is_too_few():
    with pytest.raises(ValueError, match="only one unit"):
        build("y ~ x1", DATA[DATA.unit == 0])


def test_system_gmm_points_to_the_constant_that_it_needs():
    rng = np.random.default_rng(0)
    x = 5 + rng.standard_normal((30, 2000))
    y = 3 + x + rng.standard_normal(2000) + rng.standard_normal(x.shape)
    for t in range(1, 30):
        y[t] += 0.4 * y[t - 1]
    period, unit = np.indices((8, 2000)).reshape(2, -1)
    data = pd.DataFrame(
        {"unit": unit, "period": period, "y": y[-8:].ravel(), "x": x[-8:].ravel()}
    )
    options = {"exogenous": "x", "system": True}
    with (
        quiet(sms.SpecificationWarning),
        pytest.warns(sms.InstrumentWarning, match="system_constant=True"),
    ):
        build("y ~ x", data, **options).fit()
    res = fit("y ~ x", data, system_constant=True, **options)
    assert res.checks().loc["hansen", "passed"]
    assert abs(res.params["L1.y"] - 0.4) < 0.03


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ W(x1):x2", "y ~ L(x1):x2"])
def test_every_unit_and_period_with_a_hole_is_counted(formula):
    data = DATA.assign(
        x1=DATA.x1.mask((DATA.unit % 5 == 0) & (DATA.period == 4)),
        x2=DATA.x2.mask((DATA.unit == 1) & (DATA.period == 6)),
    )
    with pytest.raises(ValueError, match=r"52 unit.*2 period\(s\) \(4, 6\)") as caught:
        build(formula, data, W)
    assert caught.value.units == sorted([1, *range(0, 255, 5)])


@pytest.mark.parametrize("term", ["C(period)", "I(period > 5)"])
def test_period_dummies_in_the_formula_warn_unless_exogenous(term):
    with pytest.warns(sms.SpecificationWarning, match="time_effects"):
        model = build(f"y ~ x1 + {term}", DATA)
    with quiet():
        assert "time_effects=True" in model.fit(1).summary().as_text()
    for name in (term, "period"):
        build(f"y ~ x1 + {term}", DATA, exogenous=name)


def test_period_dummies_keep_their_numbers():
    # The first is what release 0.1.0 gave.
    data = sms.datasets.simulate_dynamic_panel(rng=0)[0]
    found = [
        fit("y ~ x1 + x2 + C(period)", data).params["L1.y"],
        fit("y ~ x1 + x2", data, time_effects=True).params["L1.y"],
    ]
    assert_allclose(found, [0.388, 0.410], atol=5e-4)


@pytest.mark.parametrize("term", ["period", "x2:C(period > 5)", "I(x2 > period)"])
def test_other_terms_of_time_are_not_period_dummies(term):
    assert not build(f"y ~ x1 + {term}", DATA)._spec.warnings


@pytest.mark.parametrize("system", [False, True])
def test_fit_statistics(system):
    res = fit("n ~ w + k", firms(), system=system)
    second = res.difference_in_hansen("levels") if system else res.sargan
    assert res.fit_statistics.to_dict() == {
        "No. observations": res.nobs,
        "No. units": 140,
        "No. periods": 9,
        "No. instruments": len(res.instruments),
        "Hansen p-value": res.hansen.pval,
        "Diff.-in-Hansen p-value" if system else "Sargan p-value": second.pval,
        "AR(1) p-value": res.ar_test(1).pval,
        "AR(2) p-value": res.ar_test(2).pval,
    }
