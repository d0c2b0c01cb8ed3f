"""What a saved object shows, in a form that JSON holds and a later release is held to."""

import dataclasses
import re
from functools import partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.support import NUMBER, quiet, same_figure

_EVERY_MODEL = [
    "res.conf_int(0.1)",
    "res.cov_params()",
    "res.summary_frame(0.1)",
    "res.predict(data)",
    "res.wald_test_terms().table",
    "res.summary(0.1)",
    "res.checks().drop(columns=['assumption', 'advice'])",
]
_SPATIAL_PANEL = [
    *("res.effects()", "res.effects(3)", "res.effects_by_unit()"),
    "res.effects('short', draws=50, rng=0)",
    *("res.unit_effects()", "res.forecast(2)", "res.steady_state()"),
    "res.get_forecast(2, draws=50, rng=0)",
    "res.counterfactual(res.model.weights.scale_links(res.model.entities[:5], 0.5), 2)",
]
_CAR = [
    "res.prediction_frame()",
    "res.prediction_frame(data)",
    "res.forecast(2)",
    "res.risk()",
]
# Calls that do not apply to an object, or need data that it lacks, are not recorded.
CALLS = {
    "DynamicSpatialGMMResults": [
        *_EVERY_MODEL,
        *_SPATIAL_PANEL,
        *("res.ar_test(1)", "res.ar_test(2)", "res.difference_in_hansen('levels')"),
    ],
    "SpatialPanelMLResults": [*_EVERY_MODEL, *_SPATIAL_PANEL],
    "SpatialFilterBMAResults": [
        *_EVERY_MODEL,
        *("res.top_models(5)", "res.prediction_frame(data)"),
        "res.effects()",
        "res.density(res.params.index[1])",
        "res.convergence_speed(res.params.index[1], 0.01)",
    ],
    "CTStateSpaceResults": [
        *_EVERY_MODEL,
        *("res.discretize(0.5)", "res.half_lives()", "res.peaks()", "res.smooth()"),
        *("res.impulse_responses([1, 2])", "res.input_responses([1, 2])"),
        *("res.random_intercepts()", "res.simulate(rng=0)"),
        "res.forecast([1990])",
        "res.model.loglike(res.params)",
    ],
    "BootstrapPanelCointegrationResults": [
        *_EVERY_MODEL,
        *("res.long_run()", "res.long_run('dols', leads=1, lags=1)"),
        *("res.lag_sensitivity([0, 1])", "res.westerlund(reps=19, rng=0)"),
    ],
    "PooledMeanGroupResults": [*_EVERY_MODEL, "res.diagnostics(1)"],
    "CARRandomEffectsResults": [
        *_EVERY_MODEL,
        *_CAR,
        *("res.lr_test()", "res.profile('rho', [0.2, 0.5])", "res.profile_conf_int()"),
    ],
    "CARBayesResults": [*_EVERY_MODEL, *_CAR, "res.loo()"],
    "EigenvectorFilterResults": ["res.summary()"],
    "GroupMeanEstimates": ["res.summary_frame()", "res.cov_params()", "res.summary()"],
    "FixedEffectsEstimates": [
        "res.summary_frame()",
        "res.cov_params()",
        "res.summary()",
    ],
    "SimulatedPaths": ["res.summary_frame()"],
    "SpatialWeights": ["res.to_frame()"],
}
_SAMPLED = 9


def _numbers(values):
    if isinstance(values, pd.Series):
        values = values.to_numpy(float, na_value=np.nan)
    values = np.asarray(values, dtype=float).ravel()
    finite = np.where(np.isfinite(values), values, 0)
    places = np.unique(np.linspace(0, len(values) - 1, _SAMPLED).astype(int))
    mixed = finite @ np.sin(1.0 + np.arange(len(values))) / max(len(values), 1) ** 0.5
    return {
        "size": [len(values), int(np.isfinite(values).sum())],
        "numbers": [*values[places].tolist(), float(mixed)] if len(values) else [],
    }


def _labels(index):
    return [str(label) for label in [len(index), *index[:2], *index[-2:]]]


def _summary(summary):
    """The cells and sentences. The top table's pairs move when one is added."""
    top, *tables = ([[c.data for c in row] for row in t] for t in summary.tables)
    facts = [" ".join(row[i : i + 2]) for row in top for i in (0, 2)]
    rows = [" | ".join(row) for table in tables for row in table]
    notes = (summary.extra_txt or "").splitlines()
    return {"lines": [line for line in [*facts, *rows, *notes] if line.strip()]}


def digest(value):
    """Signed numbers, labels and text; None for what has no lasting form."""
    if hasattr(value, "tables"):
        return _summary(value)
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes(["number", "bool"])
        rest = value.drop(columns=numbers.columns)
        return {
            "index": _labels(value.index),
            **{f"column {k}": _numbers(v) for k, v in numbers.iloc[:, :12].items()},
            **{f"column {k}": _labels(v.tolist()) for k, v in rest.items()},
        }
    if isinstance(value, pd.Series):
        return digest(value.to_frame("values"))
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, dict):
        return {str(key): digest(item) for key, item in value.items()}
    if isinstance(value, sms.SpatialWeights):
        return digest(value.to_frame())
    if dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if f.name[0] != "_"]
        return {name: digest(getattr(value, name)) for name in names}
    if isinstance(value, pd.Index):
        return _labels(value)
    if isinstance(value, list | tuple):
        return digest(dict(enumerate(value)))
    if isinstance(value, int | float | np.number | np.ndarray):
        return _numbers(value)
    return None


def show(code, res, data):
    with quiet():
        return digest(eval(code, {"res": res, "data": data}))


def snapshot(res, data):
    """The digest of each public attribute, and of each call that works, by its code."""
    codes = [f"res.{name}" for name in dir(res) if name[0] != "_"]
    if hasattr(res, "model"):
        codes += [f"res.model.{name}" for name in dir(res.model) if name[0] != "_"]
    codes += CALLS.get(type(getattr(res, "_results", res)).__name__, [])
    shows = {}
    for code in codes:
        try:
            shows[code] = show(code, res, data)
        except (ValueError, TypeError, AttributeError, NotImplementedError):
            continue
    return {code: value for code, value in shows.items() if value is not None}


def assert_shows(now, then, where, rtol=1e-6):
    """Everything recorded is still shown. More columns or rows may have come."""
    if then is None:
        return
    if not isinstance(then, dict):
        assert now == then or _same_grid(now, then, rtol), where
        return
    for key, value in then.items():
        if key == "numbers":
            size = np.abs(np.nan_to_num(value, posinf=0, neginf=0)).max(initial=0)
            # An exactly known cell's standard error is the root of a rounding error.
            floor = 1e-7 if where == "res.smooth(): column std_err" else 1e-9
            assert_allclose(now[key], value, rtol, floor + rtol * size, err_msg=where)
        elif key == "lines":
            kept = [line for line in value if not _is_sentence(line)]
            lost = [line for line in kept if not _still_there(line, now[key], rtol)]
            assert not lost, (where, lost)
        else:
            assert_shows(now[key], value, f"{where}: {key}", rtol)


def _same_grid(now, then, rtol):
    """A density's labels are computed numbers, and are held as closely as its values."""
    try:
        return np.allclose(np.array(now, float), np.array(then, float), rtol, 0)
    except ValueError:
        return False


def _still_there(line, lines, rtol):
    """Whether a line starts with the recorded words, and with its numbers as numbers."""
    words, numbers = NUMBER.sub("#", line), NUMBER.findall(line)
    return any(
        NUMBER.sub("#", other).startswith(words)
        and all(map(partial(same_figure, rtol=rtol), NUMBER.findall(other), numbers))
        for other in lines
    )


def _is_sentence(line):
    """Notes and warnings are reworded between releases; the tables' figures are not."""
    return " | " not in line and bool(re.match(r"\w+Warning: |.*\.$", line))
