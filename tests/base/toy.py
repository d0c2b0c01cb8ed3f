"""The smallest model on the base: least squares, with the scale as first parameter."""

from dataclasses import dataclass

import numpy as np

import sm_spatial as sms
from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.results import SpatialResults
from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.weights.align import align_weights


@saveable("toy.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    weights: sms.SpatialWeights | None


def read_spec(source, weights, *, entity, time, missing):
    panel = source.index(entity, time, "either")
    weights = None if weights is None else align_weights(weights, panel)
    matrix = None if weights is None else weights._matrix
    sample = source.evaluate(panel, matrix, missing=missing)
    names = ["scale", *sample.design.exog_names]
    return sample, Spec(
        **shared_fields(sample, sample.complete, names), weights=weights
    )


@saveable("toy.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    pass


def estimate(y, x):
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    resid = y - x @ slopes
    scale = resid @ resid / (len(y) - len(slopes))
    cov = np.full((len(slopes) + 1,) * 2, np.nan)
    cov[1:, 1:] = scale * np.linalg.pinv(x.T @ x)
    return Fit(params=np.r_[scale, slopes], cov=cov, fitted=y - resid, resid=resid)


@saveable("Toy")
class Toy(SpatialModel[Spec]):
    weights = FromSpec()

    def __init__(
        self, endog, exog=None, weights=None, *, entity=None, time=None, missing="drop"
    ):
        self._read(read_spec, locals())

    @classmethod
    def from_formula(
        cls,
        formula,
        data,
        weights=None,
        *,
        entity=None,
        time=None,
        subset=None,
        eval_env=None,
        missing="drop",
    ):
        return cls._from_formula(locals())

    def fit(self):
        sample, rows = self._sample, self._spec.rows
        fit = estimate(sample.endog[rows, 0], sample.exog[rows])
        return ToyResults(self, fit)._published()


@saveable("ToyResults")
class ToyResults(SpatialResults[Spec, Fit]):
    _title = "Toy"

    def _facts(self):
        return self._statistics()

    def _statistics(self):
        return {"No. units": len(self._spec.keys.entities)}

    def predict(self, exog=None):
        if exog is None:
            return self.fittedvalues
        weights = self._spec.weights
        spatial = (weights.ids, weights._matrix) if weights else ()
        new = self._evaluate_new(exog, *spatial)
        return new.panel.label_rows(new.exog @ self.params[1:])


def states():
    data = sms.datasets.load_us_states()
    return data.assign(y=np.log(data.emp), q=np.log(data.gsp), k=np.log(data.pc))
