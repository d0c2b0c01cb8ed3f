"""Panels that meet and that break each assumption of GMM and of the likelihood."""

import sm_spatial as sms
from tests.assumptions import Trial
from tests.gmm.cases import build
from tests.gmm.designs import MILD, PAPER, SMALL, maps

KEYS = {"entity": "unit", "time": "period"}
FORMULA = "y ~ x1 + x2"
STRONG = MILD.but(exog_sd=(3.0, 3.0))
EXPLOSIVE = (1.04, 0.0, 0.0, 1.0, 0.5)
PLAIN = SMALL.but(map="lattice")
CYCLE = SMALL.but(cycle=True, periods=25, sigma2_v=1.0, cycle_size=4.0)
QUADRATIC = {"moments": "quadratic"}


def gmm(design, formula=FORMULA, **options):
    def fit(seed):
        w, m = maps(design.map)
        own = {"errors": design.errors} | options
        if own["errors"] != "iid" and m is not w:
            own["error_weights"] = m
        return build(formula, design.draw(seed), w, **own).fit()

    return fit


def likelihood(design, formula=FORMULA):
    def fit(seed):
        data, w = design.draw(seed), maps(design.map)[0]
        return sms.SpatialPanelML.from_formula(formula, data, w, **KEYS).fit()

    return fit


LAGGED = FORMULA + " + L(x1) + L(x2)"
CHANGES = "D(y) ~ D(x1) + D(x2)"
TRIALS = [
    Trial(
        "GMM, linear",
        "hansen",
        gmm(STRONG),
        gmm(STRONG.but(simultaneity=1.5)),
        gmm(STRONG.but(simultaneity=1.5), endogenous=["x1", "x2"]),
        "endogenous",
        design="the regressors move with the present shock",
    ),
    Trial(
        "GMM, quadratic",
        "hansen",
        gmm(PAPER, **QUADRATIC),
        gmm(PAPER, errors="iid", **QUADRATIC),
        gmm(PAPER, **QUADRATIC),
        "other errors",
        design="spatial errors are fitted as iid",
        runs=100,
    ),
    Trial(
        "GMM",
        "serial_correlation",
        gmm(STRONG),
        gmm(STRONG.but(serial=0.4, feedback=0.0, errors="iid", error_rho=0.0)),
        gmm(
            STRONG.but(serial=0.4, feedback=0.0, errors="iid", error_rho=0.0),
            LAGGED,
            lags=2,
        ),
        "more lags",
        design="shocks with a serial correlation of 0.4",
    ),
    Trial(
        "GMM",
        "instrument_strength",
        gmm(STRONG),
        gmm(PAPER),
        gmm(PAPER, **QUADRATIC),
        "moments='quadratic'",
        design="the regressors barely move the response",
    ),
    Trial(
        "GMM",
        "instrument_count",
        gmm(SMALL, instrument_lags=1),
        gmm(SMALL.but(periods=9), instrument_lags=1, collapse=False),
        gmm(SMALL.but(periods=9), instrument_lags=1),
        "collapse=True",
        design="42 instruments for 49 units",
        runs=20,
    ),
    Trial(
        "GMM",
        "lag_apart_from_errors",
        gmm(MILD, **QUADRATIC),
        gmm(PAPER.but(map="same", error_rho=0.5, exog_sd=(0.01, 0.01)), **QUADRATIC),
        gmm(
            PAPER.but(map="same", error_rho=0.5, exog_sd=(0.01, 0.01)),
            errors="iid",
            **QUADRATIC,
        ),
        'errors="iid"',
        design="the lag and the errors share their weights, and nearly cancel",
        runs=100,
    ),
    Trial(
        "GMM",
        "stability",
        gmm(STRONG),
        gmm(STRONG.but(coefficients=EXPLOSIVE)),
        gmm(STRONG.but(coefficients=EXPLOSIVE), CHANGES),
        "D(y)",
        cured=False,
        design="a time lag of 1.04",
    ),
    Trial(
        "likelihood",
        "serial_correlation",
        likelihood(SMALL),
        likelihood(PLAIN.but(serial=0.3)),
        gmm(PLAIN.but(serial=0.3), LAGGED, lags=2, **QUADRATIC),
        "lags=2",
        design="shocks with a serial correlation of 0.3",
        runs=100,
    ),
    Trial(
        "likelihood",
        "exogeneity",
        likelihood(SMALL),
        likelihood(SMALL.but(feedback=0.25, periods=15)),
        gmm(SMALL.but(feedback=0.25, periods=15), **QUADRATIC),
        'moments="quadratic"',
        design="the regressors take a quarter of the last shock",
    ),
    Trial(
        "likelihood",
        "unequal_cycle",
        likelihood(SMALL),
        likelihood(CYCLE),
        gmm(CYCLE, common_factors=True, **QUADRATIC),
        "common_factors=True",
        design="a common cycle with unequal loadings",
        runs=100,
    ),
    Trial(
        "likelihood",
        "stability",
        likelihood(SMALL),
        likelihood(SMALL.but(coefficients=EXPLOSIVE)),
        likelihood(SMALL.but(coefficients=EXPLOSIVE), CHANGES),
        "D(y)",
        cured=False,
        design="a time lag of 1.04",
        runs=100,
    ),
]
