"""The reference cases as models, small problems, and a dense twin of the likelihood."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import sm_spatial as sms
from tests.support import reference_frame, reference_values

CASES = reference_values("car")["cases"]
TOLERANCE = reference_values("car")["conventions"]["tolerances"]
FAMILIES = {
    "gaussian": None,
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "negbin": sm.families.NegativeBinomial(alpha=1),
}


def reference_model(name):
    case = CASES[name]
    data = reference_frame("car", case["data"])
    layers = [
        sms.SpatialWeights.from_edges(
            reference_frame("car", file), ids=data["id"].unique()
        )
        for file in np.atleast_1d(case["weights"])
    ]
    response, right = case["formula"].split(" ~ ")
    return sms.CARRandomEffects.from_formula(
        f"{response} ~ {right.removeprefix(f'{response}_lag + ')}",
        data,
        layers,
        entity="id",
        time=case.get("time"),
        lags=int("_lag" in right),
        structure="latent" if "latent" in name else "errors",
    )


def renamed(values, model):
    """Reference values under our parameter names."""
    names = {"y_lag": f"L1.{model.endog_names}", "sigma2_car": "sigma2"}
    names |= {f"year_{t}": f"C(year)[T.{t}]" for t in range(1973, 1987)}
    return pd.Series(values).rename(names)


def build(data, weights, formula="y ~ x1 + x2", **options):
    options = {"entity": "unit", "time": "time"} | options
    return sms.CARRandomEffects.from_formula(formula, data, weights, **options)


def dense_precision(layers, rho, etas):
    matrices = [layer.sparse.toarray() for layer in layers]
    combined = sum(e * m for e, m in zip([1, *etas], matrices, strict=True))
    return np.diag(combined.sum(1) + (matrices[0].sum(1) == 0)) - rho * combined


class Dense:
    """The model by its covariance matrix, on rows of ``simulate_car``."""

    def __init__(self, data, layers, latent, columns=("x1", "x2")):
        self.layers, self.latent, self.columns = layers, latent, list(columns)
        self.data = data.dropna(subset=["y", *columns])
        self.y, self.x = self.data["y"].to_numpy(), self.design(self.data)
        self.k = self.x.shape[1]

    def design(self, rows):
        return np.column_stack([np.ones(len(rows)), rows[self.columns]])

    def effect_cov(self, rest, left, right):
        count = len(self.layers)
        cov = rest[count] * np.linalg.inv(
            dense_precision(self.layers, rest[0], rest[1:count])
        )
        i, j = (self.layers[0].ids.get_indexer(rows["unit"]) for rows in (left, right))
        same = np.equal.outer(left["time"].to_numpy(), right["time"].to_numpy())
        return cov[np.ix_(i, j)] * (same | self.latent)

    def cov(self, rest):
        noise = self.latent * rest[-1] * np.eye(len(self.y))
        return self.effect_cov(rest, self.data, self.data) + noise

    def gls(self, rest):
        weighted = np.linalg.solve(self.cov(rest), self.x)
        cov = np.linalg.inv(self.x.T @ weighted)
        return cov @ weighted.T @ self.y, cov

    def llf(self, params, reml=False):
        slopes, rest = np.split(np.asarray(params), [self.k])
        cov, errors = self.cov(rest), self.y - self.x @ slopes
        twice = np.linalg.slogdet(2 * np.pi * cov)[1]
        twice += errors @ np.linalg.solve(cov, errors)
        if reml:
            twice -= np.linalg.slogdet(2 * np.pi * self.gls(rest)[1])[1]
        return -twice / 2

    def krige(self, params, rows, with_design=True):
        """The universal kriging mean and variance of the effect, or of x'b + effect."""
        slopes, rest = np.split(np.asarray(params), [self.k])
        across = self.effect_cov(rest, rows, self.data)
        gain = np.linalg.solve(self.cov(rest), across.T).T
        x = self.design(rows) if with_design else np.zeros((len(rows), self.k))
        loading = x - gain @ self.x
        variance = self.effect_cov(rest, rows, rows) - gain @ across.T
        variance += loading @ self.gls(rest)[1] @ loading.T
        return x @ slopes + gain @ (self.y - self.x @ slopes), variance.diagonal()
