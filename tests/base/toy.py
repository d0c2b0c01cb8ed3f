"""The smallest model on the base: least squares, with the scale as first parameter."""

import numpy as np

import sm_spatial as sms
from sm_spatial.base.model import SpatialModel
from sm_spatial.base.results import SpatialResults, SpatialResultsWrapper
from sm_spatial.inputs.source import Source
from sm_spatial.tools.records import saveable
from sm_spatial.weights.align import align_weights


@saveable("Toy")
class Toy(SpatialModel):
    def __init__(
        self, endog, exog=None, weights=None, *, entity=None, time=None, missing="drop"
    ):
        source = Source.from_arrays(endog, exog)
        panel = source.index(entity, time, "either")
        self.weights = None if weights is None else align_weights(weights, panel)
        matrix = None if weights is None else self.weights._matrix
        sample = source.evaluate(panel, matrix, missing=missing)
        super().__init__(sample, sample.complete, ["scale", *sample.design.exog_names])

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
        source = Source.from_formula(formula, data, subset, eval_env)
        return cls(source, None, weights, entity=entity, time=time, missing=missing)

    def fit(self):
        y, x = self._sample.endog[self._rows, 0], self._sample.exog[self._rows]
        slopes = np.linalg.lstsq(x, y, rcond=None)[0]
        resid = y - x @ slopes
        scale = resid @ resid / (len(y) - len(slopes))
        cov = np.full((len(slopes) + 1,) * 2, np.nan)
        cov[1:, 1:] = scale * np.linalg.pinv(x.T @ x)
        return SpatialResultsWrapper(
            ToyResults(self, np.r_[scale, slopes], cov, y - resid, resid)
        )


@saveable("ToyResults")
class ToyResults(SpatialResults):
    _title = "Toy"

    def _facts(self):
        return {"No. units": len(self.model.entities)}

    def predict(self, exog=None):
        if exog is None:
            return self.fittedvalues
        model = self.model
        spatial = (model.entities, model.weights._matrix) if model.weights else ()
        new = model._evaluate_new(exog, *spatial)
        return new.panel.label_rows(new.exog @ self.params[1:])


def states():
    data = sms.datasets.load_us_states()
    return data.assign(y=np.log(data.emp), q=np.log(data.gsp), k=np.log(data.pc))
