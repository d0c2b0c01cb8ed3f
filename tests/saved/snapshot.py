"""A few numbers for everything that results show, to tell whether they opened whole."""

import numpy as np
import pandas as pd

import sm_spatial as sms


def _digest(value):
    if isinstance(value, sms.HypothesisTest):
        value = [value.stat, value.pval]
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    try:
        numbers = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        return None
    finite = np.where(np.isfinite(numbers), numbers, 0)
    return [len(finite), np.abs(finite).sum(), np.abs(finite) @ np.arange(len(finite))]


def snapshot(results, data):
    """Digests of the public numeric attributes, and of predictions for ``data``."""
    values = {
        name: getattr(results, name, None) for name in dir(results) if name[0] != "_"
    }
    if data is not None:
        values |= {"predict": results.predict(data), "conf_int": results.conf_int(0.1)}
    digests = {
        name: _digest(v)
        for name, v in values.items()
        if v is not None and not callable(v)
    }
    return {name: digest for name, digest in digests.items() if digest is not None}
