"""Responses, forecasts, simulations, tests and plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, optimize
from statsmodels.tools.numdiff import approx_fprime

import sm_spatial as sms
from tests.continuous import oracle
from tests.continuous.cases import build, fit_despite_cycle, fitted, produc
from tests.support import quiet

STATES = ("unemp", "emp_growth")


def exact(params):
    return oracle.matrices(params, STATES, ["pcap_growth"])


def test_functions_of_time_and_their_errors():
    res = fitted("produc_plain")

    def functions(values):
        model = exact(dict(zip(res.params.index, values, strict=True)))
        a, b, q = model.drift[:2, :2], model.effects[:2], model.diffusion[:2, :2]
        f, h, _ = oracle.exact_step(a, q, 1.5)
        sd, (slow, fast) = np.sqrt(model.cov.diagonal()[:2]), np.linalg.eigvals(a).real
        halves = [
            optimize.brentq(lambda t, i=i: linalg.expm(a * t)[i, i] - 0.5, 0, 20)
            for i in range(2)
        ]
        return np.r_[
            (f * sd / sd[:, None]).ravel(),
            h @ b[:, 1],
            -np.linalg.solve(a, b[:, 1]),
            (f @ model.start[:2] + h @ b) @ [1, 2],
            halves,
            [np.log(fast / slow) / (slow - fast)] * 2,
        ]

    frames = [
        res.impulse_responses(1.5, standardized=True),
        res.input_responses([1.5, np.inf]),
        res.mean_path(1.5, {"pcap_growth": 2}),
        res.half_lives(),
        res.peaks(),
    ]
    found = np.vstack([frame[["estimate", "std_err"]] for frame in frames])
    slopes = approx_fprime(res.params.to_numpy(), functions, centered=True)
    variances = (slopes @ res.cov_params().to_numpy() @ slopes.T).diagonal()
    assert_allclose(found[:, 0], functions(res.params), rtol=1e-9)
    assert_allclose(found[:, 1] ** 2, variances, rtol=1e-4)

    model, step = exact(res.params), res.discretize(2.5)
    _, h, w = oracle.exact_step(model.drift, model.diffusion, 2.5)
    assert_allclose(np.c_[step.intercept, step.input_effects], (h @ model.effects)[:2])
    assert_allclose(step.noise_cov, w[:2, :2])


@pytest.mark.parametrize("name", ["produc_error_trait", "produc_spatial_error"])
def test_forecast_with_future_inputs(name):
    res, data = fitted(name), produc()
    future = pd.DataFrame(
        {"unit": ["CA", "TX"], "time": [1988, 1989], "pcap_growth": 4.0}
    )
    whole = pd.concat([data, future])
    means, _ = oracle.smoothed(
        exact(res.params), whole, res.model.weights, [1988, 1990]
    )
    for exog in (future, whole):
        found = res.forecast([1988, 1990], exog)["estimate"]
        assert_allclose(found, means[..., :2].ravel(), atol=1e-7)
    with pytest.raises(ValueError, match="changes the inputs"):
        res.forecast(1990, data.assign(pcap_growth=0))
    with pytest.raises(ValueError, match="not after the last wave"):
        res.forecast(1984)
    with pytest.raises(ValueError, match="before the first wave"):
        res.smooth(1970)


def test_an_endless_interval_gives_the_stationary_moments():
    res = fitted("produc_trait")
    step, a = res.discretize(np.inf), res.drift.to_numpy()
    assert not step.transition.to_numpy().any()
    assert_allclose(step.intercept, -np.linalg.solve(a, res.intercept))
    assert_allclose(step.input_effects, -np.linalg.solve(a, res.input_effects))
    assert_allclose(
        step.noise_cov, oracle.exact_step(a, res.diffusion_cov.values, 500)[2]
    )
    with quiet():
        explosive = build(
            "produc_plain",
            fixed={"drift.unemp.unemp": 0.5, "drift.unemp.emp_growth": 0},
        ).fit()
    with pytest.raises(ValueError, match="not stable"):
        explosive.discretize(np.inf)


def test_predict_keeps_a_fitted_units_start():
    res, late = fitted("produc_plain"), produc().query("time > 1983")
    assert_frame_equal(res.predict(late), res.fittedvalues.loc[late.index])
    new = res.predict(late[:1].assign(unit="new", pcap_growth=0))
    assert_allclose(new.iloc[0], res.initial_mean)


def test_smoothing_reproduces_exact_data_and_takes_dates():
    data = produc()
    found = fitted("produc_spatial_plain").smooth()
    given = data.set_index(["unit", "time"])[list(STATES)].sort_index()
    assert_allclose(found["estimate"], given.to_numpy().ravel(), atol=1e-9)
    assert found["std_err"].between(0, 1e-6).all()
    dated = data.assign(time=pd.PeriodIndex(data.time.astype(str), freq="Y"))
    assert_allclose(
        build("produc_plain", dated).fit().smooth("1984-07-01"),
        fitted("produc_plain").smooth(1984.5),
        rtol=1e-6,
    )


@pytest.mark.slow
def test_simulations_follow_the_likelihood():
    res, data = fitted("produc_spatial_error"), produc().sample(frac=1, random_state=0)
    res = fit_despite_cycle(build("produc_spatial_error", data), res.params)
    draws = res.simulate(150, rng=0)
    scores = np.array(
        [
            build(
                "produc_spatial_error",
                data.assign(**draws.loc[i]),
                weights=res.model.weights,
            ).score(res.params)
            for i in range(150)
        ]
    )
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 3.5 / np.sqrt(150)
    assert_frame_equal(res.simulate(1500, rng=1), res.simulate(1500, rng=1, n_jobs=2))


def test_likelihood_ratio():
    spatial, plain = fitted("produc_spatial_plain"), fitted("produc_plain")
    test = spatial.compare_lr_test(plain)
    assert (test.stat, test.df) == (pytest.approx(1372.485779 - 1313.270777), 1)
    assert "boundary" in fitted("produc_error").compare_lr_test(plain).note
    zero = build("produc_spatial_plain", fixed={"rho": 0}).fit()
    assert spatial.compare_lr_test(zero).stat == pytest.approx(test.stat)
    for larger, smaller, message in [
        (plain, spatial, "larger model"),
        (spatial, fitted("produc_missing"), "same observations"),
        (fitted("produc_trait"), spatial, "not nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            larger.compare_lr_test(smaller)


def test_responses_outlive_the_data():
    res = fitted("produc_trait")
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    assert_frame_equal(small.impulse_responses([1, 2]), res.impulse_responses([1, 2]))
    with pytest.raises(ValueError, match="remove_data"):
        small.smooth(1984)


def test_plots_draw_the_results():
    res = fitted("produc_error_trait")
    x, y = res.plot_autoregression(3).axes[0].lines[1].get_data()
    assert y[-1] == pytest.approx(linalg.expm(res.drift.to_numpy() * x[-1])[0, 0])
    x, y = res.plot_smoothed("CA", until=1990).axes[0].lines[0].get_data()
    assert y[-1] == pytest.approx(res.smooth(1990, "CA")["estimate"].iloc[0])
    assert len(res.plot_cross_lagged().axes[0].get_legend().texts) == 2
    assert (
        res.plot_mean_path().axes[0].lines[1].get_ydata()[0] == res.equilibrium.iloc[0]
    )
    with pytest.warns(sms.SpecificationWarning, match="look like dates"):
        res.mean_path([1982, 1990])


def test_plots_suit_print():
    res = fitted("produc_error_trait")
    plots = res.plot_autoregression, res.plot_cross_lagged, res.plot_mean_path
    for plot in (*plots, lambda alpha: res.plot_smoothed("CA", alpha=alpha)):
        figure = plot(alpha=0.1)
        figure.draw_without_rendering()
        ax, key = figure.axes[0], figure.axes[0].get_legend()
        assert "90% intervals" in key.get_title().get_text()
        assert not key.get_window_extent().overlaps(ax.get_window_extent())
        dashes = [line.get_ls() for line in ax.lines if line.get_label()[0] != "_"]
        assert len(set(dashes)) == len(dashes) > 1


def test_units_may_be_called_states():
    data = produc().rename(columns={"unit": "state"})
    with quiet(sms.BoundaryWarning):
        res = sms.CTStateSpace.from_formula(
            "unemp ~ 1", data, entity="state", time="time", random_intercepts="unemp"
        ).fit()
    for frame in (res.smooth(1984), res.forecast(1990), res.random_intercepts()):
        assert set(frame.reset_index()["state"]) == set(data["state"])
