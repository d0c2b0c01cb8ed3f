"""Simulation designs: fast cycles, and panels that are fitted to real ones.

Each of the latter keeps its panel's map, first wave and inputs, and takes the drift and the
variances of regions and waves from a fit. Shocks are Student's t with 5 degrees of freedom,
and the random intercepts cluster on the map as the first wave does.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import sm_spatial as sms
from tests.continuous.cases import model_of
from tests.support import quiet


def cycles(frequency, unevenness, seed):
    """60 units whose two states turn about each other, seen at their own times."""
    rng = np.random.default_rng(seed)
    drift = np.array([[-0.2, frequency], [-frequency, -0.2]])
    rows = []
    for unit in range(60):
        x, t = rng.normal(size=2), 0.0
        for h in rng.uniform(1 - unevenness, 1 + unevenness, 6):
            rows.append((unit, t, *x))
            noise = np.sqrt(1 - np.exp(-0.4 * h)) * rng.normal(size=2)
            x, t = linalg.expm(drift * h) @ x + noise, t + h
    return model_of(pd.DataFrame(rows, columns=["unit", "time", "y", "z"]), "y + z ~ 1")


def without_links(weights, count):
    """The map with some of its regions, evenly spread, cut off as islands."""
    links = weights.sparse.toarray() != 0
    cut = np.linspace(0, weights.n - 1, count).astype(int)
    links[cut] = links[:, cut] = False
    with quiet():
        return sms.SpatialWeights(links, ids=weights.ids).normalize("row")


@dataclass
class Design:
    """``rho`` is the shocks'; by default the fitted one. ``holes`` is a share of rows."""

    data: pd.DataFrame
    weights: sms.SpatialWeights
    variables: list
    inputs: tuple = ()
    effects: bool | str = True
    rho: float | None = None
    holes: float = 0.0

    def __post_init__(self):
        ids = self.weights.ids
        rows = pd.MultiIndex.from_product([ids, np.unique(self.data.time)])
        data = self.data.set_index(["unit", "time"]).loc[rows]
        self.data = data = data.rename_axis(["unit", "time"]).reset_index()
        for name in self.inputs:
            data[f"{name}_mean"] = data.groupby("unit")[name].transform("mean")
        self.terms = [*self.inputs, *(f"{name}_mean" for name in self.inputs)]
        with quiet():
            res = self.model(data).fit(method="shocks")
        self.drift = res.drift
        self.rho = res.params["rho"] if self.rho is None else self.rho
        shape = len(ids), -1, len(self.variables)
        self.mean = res.fittedvalues.to_numpy().reshape(shape)
        resid = res.resid.to_numpy().reshape(shape)
        self.first = resid[:, 0]
        self.transition = res.discretize(1).transition.to_numpy()

        w, eye = self.weights.sparse.toarray(), np.eye(len(ids))
        steps = resid[:, 1:] - resid[:, :-1] @ self.transition.T
        pushes = steps.mean(axis=1)
        shocks = np.tensordot(eye - res.params["rho"] * w, steps - pushes[:, None], 1)
        noise = res.discretize(1).noise_cov.to_numpy()
        self.root = linalg.cholesky(noise)
        squares = (shocks**2 / (shocks**2).mean(axis=(0, 1))).mean(axis=2)
        self.sd = np.sqrt(np.outer(squares.mean(axis=1), squares.mean(axis=0)))
        self.spread = np.linalg.inv(eye - self.rho * w)

        def deviance(rho):
            filtered = (eye - rho * w) @ self.first
            logdet = np.linalg.slogdet(eye - rho * w)[1] * filtered.shape[1]
            return len(w) * np.linalg.slogdet(filtered.T @ filtered)[1] - 2 * logdet

        first_rho = optimize.minimize_scalar(deviance, bounds=(-0.9, 0.95)).x
        self.cluster = np.linalg.inv(eye - first_rho * w)
        self.cluster /= np.sqrt((self.cluster**2).sum() / len(w))
        pushes = res.random_intercepts()["estimate"].to_numpy().reshape(len(ids), -1)
        pushes = pushes @ linalg.solve(self.drift, self.transition - np.eye(shape[2])).T
        self.level = self.first @ linalg.lstsq(self.first, pushes)[0]
        self.level_sd = (pushes - self.level).std(axis=0)

    def model(self, data, lasting=True, **options):
        formula = f"{' + '.join(self.variables)} ~ {' + '.join(self.terms) or 1}"
        return model_of(
            data,
            formula,
            self.weights,
            time_effects=self.effects,
            random_intercepts=self.variables if lasting else [],
            **options,
        )

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        size, waves, n = self.mean.shape
        level = self.level + self.cluster @ rng.normal(size=(size, n)) * self.level_sd
        t5 = rng.standard_t(5, (size, waves - 1, n)) * np.sqrt(3 / 5)
        shocks = np.tensordot(self.spread, self.sd[..., None] * t5 @ self.root, 1)
        states = [self.first]
        for t in range(waves - 1):
            states.append(states[-1] @ self.transition.T + level + shocks[:, t])
        values = (np.stack(states, axis=1) + self.mean).reshape(-1, n)
        values[rng.random(len(values)) < self.holes] = np.nan
        return self.data.assign(**dict(zip(self.variables, values.T, strict=True)))

    @property
    def truth(self):
        """The drift, by its parameters' names."""
        return {f"drift.{a}.{b}": value for (a, b), value in self.drift.stack().items()}
