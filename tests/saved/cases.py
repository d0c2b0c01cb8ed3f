"""The objects that are kept as saved files, each with the new data that it is shown."""

import dateutil.tz
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sm_spatial as sms
from tests.support import quiet

KEYS = {"entity": "state", "time": "year"}
CASES = {}


def case(data=None):
    def register(build):
        CASES[build.__name__.replace("_", "-", 1)] = build, data or (lambda: None)
        return build

    return register


def build(name):
    fit, data = CASES[name]
    with quiet():
        return fit() if data() is None else fit(data())


def states(first=1979):
    data = sms.datasets.load_us_states().query("year >= @first")
    data = data.assign(e=np.log(data.emp), q=np.log(data.gsp), k=np.log(data.pc))
    data["band"] = np.where(data.unemp > 7, "high", "low")
    return data[["state", "year", "e", "q", "k", "unemp", "band"]].reset_index(
        drop=True
    )


def dated():
    data = states()
    return data.assign(year=pd.to_datetime(data.year.astype(str) + "-12-31"))


def zoned():
    data = dated()
    return data.assign(year=data.year.dt.tz_localize("Europe/Rome")).set_index(
        ["state", "year"]
    )


def unnamed_zone():
    zone = dateutil.tz.tzoffset(None, 3600)
    data = dated()
    return data.assign(year=data.year.dt.tz_localize(zone)).set_index(["state", "year"])


def quarterly():
    data = states()
    quarters = pd.period_range("2001Q1", periods=8, freq="Q")
    return data.assign(year=quarters[data.year - 1979])


def long_states():
    return states(1970).query("state < 'I'")


def one_year():
    data = states(1986)
    return data.assign(k=data.k.mask(data.state == "OH"))


def borders():
    return sms.datasets.load_us_states_weights()


def without_data(res):
    res.remove_data()
    return res


def gmm(formula, data, **options):
    weights = borders().normalize("row")
    keys = KEYS if "year" in data else {}
    options = {"instrument_lags": 2} | keys | options
    return sms.DynamicSpatialGMM.from_formula(formula, data, weights, **options)


@case(dated)
def gmm_dates(data):
    return gmm("e ~ q + L(k) + W(q) + band", data, errors="sma").fit()


@case(zoned)
def gmm_zone(data):
    return gmm("e ~ q + k", data, errors="sar", time_effects=True).fit(1)


@case(quarterly)
def gmm_splines(data):
    options = {"errors": "iid", "system": True, "system_constant": True}
    return gmm("e ~ bs(q, df=4) + k", data, exogenous="k", **options).fit()


@case(states)
def gmm_removed(data):
    return without_data(gmm("e ~ center(q) + k", data).fit())


@case(states)
def gmm_function(data):
    def squash(values):
        return np.arcsinh(values)

    return gmm("e ~ squash(q) + k", data, eval_env={"squash": squash}).fit()


@case()
def gmm_test():
    return gmm("e ~ q + k", states()).fit().hansen


@case()
def gmm_forecast():
    return gmm("e ~ q + k", states()).fit().get_forecast(2, draws=20, rng=0)


def bma(data, **options):
    weights = {"borders": borders().normalize("row"), "none": None}
    formula = "unemp ~ q * k + cr(e, df=3, constraints='center') + C(state < 'M')"
    return sms.SpatialFilterBMA.from_formula(
        formula, data, weights, entity="state", **options
    )


@case(one_year)
def bma_terms(data):
    return bma(data, g="hyper", heredity=True, always=["q"]).fit()


@case(one_year)
def bma_removed(data):
    return without_data(bma(data, g="ebl").fit("mc3", 2000, chains=2, rng=0))


@case()
def bma_errorfilter():
    return sms.EigenvectorFilter.from_formula(
        "unemp ~ k", one_year(), borders(), entity="state"
    ).fit()


def car(data, formula="unemp ~ q + band", layers=1, **options):
    weights = [borders(), borders().higher_order(2)][:layers]
    return sms.CARRandomEffects.from_formula(formula, data, weights, **KEYS, **options)


@case(dated)
def car_layers(data):
    return car(data.drop(index=[3, 50]), layers=2, lags=1).fit("reml")


@case(states)
def car_unobserved(data):
    return car(data.query("state != 'OH'"), "e ~ bs(q, df=4)", structure="latent").fit()


@case(states)
def car_removed(data):
    return without_data(car(data, layers=2).fit(cov_type="expected"))


@case(states)
def car_draws(data):
    return without_data(car(data).fit_bayes(10, 10, 5, rng=0))


def continuous(data, weights=None, **options):
    return sms.CTStateSpace.from_formula(
        "unemp ~ center(q)", data, weights, **KEYS, **options
    ).fit()


@case(dated)
def continuous_dates(data):
    return continuous(data.drop(index=[3, 50]), borders().normalize("row"))


@case(states)
def continuous_intercepts(data):
    return continuous(data, random_intercepts=["unemp"], measurement_error=["unemp"])


@case(states)
def continuous_removed(data):
    return without_data(continuous(data, initial="stationary"))


@case()
def continuous_discrete():
    return continuous(states()).discretize(0.5)


def bootstrap(data, **options):
    model = sms.BootstrapPanelCointegration.from_formula(
        "e ~ q + k", data, **KEYS, max_lag=1, **options
    )
    return model.fit(49, rng=0)


def pooled(data, **options):
    return sms.PooledMeanGroup.from_formula("e ~ q + k", data, **KEYS, **options).fit()


@case(long_states)
def cointegration_excluded(data):
    return bootstrap(data.iloc[2:], exclude={"CA": "k"}, time_effects=True, trend="ct")


@case(long_states)
def cointegration_removed(data):
    return without_data(bootstrap(data))


@case()
def cointegration_means():
    return bootstrap(long_states()).long_run("dols", leads=0, lags=1)


@case(long_states)
def cointegration_orders(data):
    return pooled(data, autolag="bic", pooled=["q"])


@case(long_states)
def cointegration_pooledremoved(data):
    return without_data(pooled(data))


@case()
def weights_borders():
    return borders().normalize("row")


@case(states)
def gmm_filled(data):
    late = data.query("state != 'ME' or year > 1980")
    return gmm(
        "e ~ q + k", late, instrument_lags=3, moments="quadratic", holes="fill"
    ).fit()


@case(lambda: states(1970))
def gmm_factors(data):
    options = {"instrument_lags": 3, "moments": "quadratic", "common_factors": True}
    return gmm("e ~ q", data, **options).fit()


@case(one_year)
def bma_forms(data):
    return bma(data, dependence=["error", "durbin"]).fit()


@case(long_states)
def bma_absorbed(data):
    return sms.SpatialFilterBMA.from_formula("e ~ q + k", data, absorb="state").fit()


@case(long_states)
def cointegration_averages(data):
    return pooled(data, cce_lags=0, exclude={"CA": "k"})


@case()
def cointegration_dependent():
    return bootstrap(long_states()).long_run("cce", "dependent")


def deaths(data):
    return sms.CARRandomEffects.from_formula(
        "deaths ~ nonwhite",
        data,
        sms.datasets.load_sids_weights(),
        entity="id",
        family=sm.families.Poisson(),
        exposure="expected",
        car_type="bym2",
    )


@case(sms.datasets.load_sids)
def car_counts(data):
    return deaths(data).fit("reml")


@case(sms.datasets.load_sids)
def car_quadrature(data):
    return deaths(data).fit_bayes(draws=100, rng=0)


@case(states)
def car_persistent(data):
    return car(data, ar1=True).fit()


@case(states)
def continuous_cycle(data):
    model = sms.CTStateSpace.from_formula(
        "unemp ~ 1", data, borders().normalize("row"), **KEYS, time_effects=True
    )
    return model.fit(cov_type="robust")


def divided(first=1979):
    divisions = sms.datasets.load_us_states(divisions=True).groupby("state").division
    data = states(first)
    return data.assign(division=data.state.map(divisions.first()))


def likelihood(data, **options):
    return sms.SpatialPanelML.from_formula(
        "unemp ~ D(100 * q)", data, borders().normalize("row"), **KEYS, **options
    ).fit()


@case(lambda: divided(1970))
def likelihood_groups(data):
    return likelihood(data, time_effects="division")


@case(states)
def likelihood_removed(data):
    return without_data(likelihood(data, lags=0, errors="sar"))


@case(lambda: divided(1970))
def gmm_groups(data):
    options = {"moments": "quadratic", "errors": "iid", "time_effects": "division"}
    return gmm("unemp ~ D(100 * e)", data, instrument_lags=3, **options).fit()


@case(divided)
def continuous_shocks(data):
    w, data = borders().normalize("row"), data.drop(index=[3, 50])
    model = sms.CTStateSpace.from_formula(
        "unemp ~ 1", data, w, **KEYS, time_effects="division"
    )
    return model.fit(method="shocks", cov_type="robust")


@case(divided)
def car_groups(data):
    return car(data, "unemp ~ q", time_effects="division").fit()


@case(lambda: states(1986))
def car_surveys(data):
    options = {"variance": np.linspace(0.2, 1, len(data)), "car_type": "bym2"}
    return car(data, "unemp ~ q", **options).fit_bayes(draws=100, rng=0)


@case(lambda: divided(1986))
def bma_countries(data):
    options = {"entity": "state", "dependence": ["lag", "error"], "absorb": "division"}
    w = borders().normalize("row")
    return sms.SpatialFilterBMA.from_formula("unemp ~ q + k", data, w, **options).fit()


def west():
    return divided(1970).query("division in ['Mountain', 'Pacific']")


@case(west)
def cointegration_groups(data):
    return bootstrap(data, time_effects="division")


@case(west)
def cointegration_pooledgroups(data):
    return pooled(data, time_effects="division")


@case()
def cointegration_confirmed():
    data = sms.datasets.simulate_cointegration(10, 60, rng=0)
    model = sms.BootstrapPanelCointegration.from_formula(
        "y ~ x1", data, entity="unit", time="time"
    )
    return without_data(model.fit(49, rng=0))


@case()
def cointegration_fixedeffects():
    return pooled(long_states()).fixed_effects
