"""The fits whose checks the benchmark times."""

from functools import partial

import sm_spatial as sms


def _fit(model, data, w, **options):
    fresh = sms.SpatialWeights(w.sparse, w.ids)
    keys = {"entity": "unit", "time": "period", "time_effects": True}
    return model.from_formula("y ~ x1 + x2", data, fresh, **keys, **options).fit()


def cases():
    for shape in ((10, 20), (125, 200)):
        data, w, _ = sms.datasets.simulate_dynamic_panel(shape, errors="iid", rng=0)
        gmm = partial(_fit, sms.DynamicSpatialGMM, data, w)
        yield "GMM, linear", w.n, gmm
        yield "GMM, quadratic", w.n, partial(gmm, moments="quadratic")
        yield "likelihood", w.n, partial(_fit, sms.SpatialPanelML, data, w)
