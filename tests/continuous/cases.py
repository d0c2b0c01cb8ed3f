"""The reference cases, and small simulated panels."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.support import extra_data, quiet, reference_frame, reference_values

CASES = reference_values("ctss")["cases"]
KEYS = {"entity": "unit", "time": "time"}


def borders():
    edges = reference_frame("ctss", "usa48_edges.csv")
    return sms.SpatialWeights.from_edges(edges).normalize("row")


def produc():
    return reference_frame("ctss", "produc.csv")


def build(name, data=None, **options):
    case = CASES[name]
    if data is None and "do-not-copy" in case["data"]:
        data = pd.read_csv(extra_data("ctss/" + case["data"]))
    elif data is None:
        data = reference_frame("ctss", case["data"])
    formula = f"{' + '.join(case['observed'])} ~ {' + '.join(case['inputs']) or 1}"
    defaults = {
        "weights": borders() if "weights" in case else None,
        "measurement_error": case["measurement_error"],
        "random_intercepts": case["random_intercept"],
    }
    if len(case["observed"]) == 3:
        defaults["indicators"] = {"activity": case["observed"][1:]}
    return sms.CTStateSpace.from_formula(formula, data, **KEYS, **defaults | options)


@cache
def fitted(name):
    return fit_despite_cycle(build(name))


def fit_despite_cycle(model, *args, **options):
    """The US states share a business cycle, of which a fit with weights warns."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(common_cycle|one_rho|lasting) failed")
        return model.fit(*args, **options)


def by_name(name, part, model):
    """A case's estimates or standard errors, under our names."""
    case, states = CASES[name], model.states
    inputs, random, observed = (
        case["inputs"],
        case["random_intercept"],
        case["observed"],
    )
    layout = {
        "A": ("drift", states, states),
        "b": ("intercept", states),
        "B": ("input", states, inputs),
        "GGt": ("diffusion", states, states),
        "Theta": ("error_var", observed),
        "init_mean": ("initial_mean", states),
        "init_B": ("initial_input", states, inputs),
        "init_cov": ("initial_cov", states, states),
        "trait_cov": ("random_cov", random, random),
        "trait_init_cov": ("random_initial_cov", random, states),
        "L": ("loading", observed),
        "d": ("offset", observed),
        "rho": ("rho",),
    }
    found = {}
    for key, values in case[part].items():
        kind, *axes = layout[key]
        values = np.array(values, dtype=float)
        for place, value in np.ndenumerate(values[:, -1] if key == "L" else values):
            labels = [axis[i] for axis, i in zip(axes, place, strict=True)]
            found[".".join([kind, *labels])] = value
    return pd.Series(found)[model.param_names]


def states():
    return sms.datasets.load_us_states().rename(
        columns={"state": "unit", "year": "time"}
    )


def differences(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.array([function(x + h) - function(x - h) for h in steps]) / 2e-6


def model_of(data, formula="y1 + y2 ~ u1 + u2", weights=None, **options):
    return sms.CTStateSpace.from_formula(formula, data, weights, **KEYS, **options)


def held_at(params, *args, **options):
    """Results with every parameter fixed."""
    names = model_of(*args, **options).param_names
    with quiet():
        return model_of(*args, fixed={n: params[n] for n in names}, **options).fit()
