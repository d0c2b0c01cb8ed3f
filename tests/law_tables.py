"""Every option of every model, and a call of every public method, for test_laws.py.

A new option or method must be entered here. Fit options begin with "fit.". ``weights`` is
"row", "links" or "two" here, and becomes the world's matrices when a case is fitted.
"""

import statsmodels.api as sm

import sm_spatial as sms

BOTH = [False, True]
EFFECTS = [False, True, "zone"]
RESPONSES = ("y", "y2", "count")
TERMS = ["x1", "x1:x2", "L(x1)", "W(x1)", "center(x1)", "kind"]
POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()
# The keys, the workers and the limits of a search, which other tests hold for every model.
EXEMPT = {
    "endog",
    "exog",
    "entity",
    "time",
    "missing",
    "fit.disp",
    "fit.rng",
    "fit.n_jobs",
}
EXEMPT |= {"progress", "fit.progress", "fit.start_params", "fit.maxiter"}
# Chains belong to the simulations.
EXEMPT |= {"fit.chains", "fit.burn", "fit.draws"}


def drop(case, *names):
    for name in names:
        case.pop(name, None)


def repair_gmm(case):
    if case["time_effects"] == "zone" or case["common_factors"]:
        case["moments"] = "quadratic"
    if case["moments"] == "quadratic":
        drop(
            case,
            "instrument_lags",
            "collapse",
            "system",
            "gmm_instruments",
            "fit.steps",
        )
        drop(case, "exogenous_instruments", "fit.cov_type", "spatial_lag")
    if case["common_factors"]:
        case |= {"time_effects": False, "holes": "drop", "hole": False, "term": "x1"}
    if case.get("system"):
        case |= {"errors": "iid", "holes": "drop", "fit.cov_type": "robust"}
    else:
        drop(case, "system_constant")
    if not case.get("collapse", True):
        case |= {"fit.steps": 1, "fit.cov_type": "robust"}
    if case["errors"] == "iid":
        drop(case, "error_weights")
    elif case["holes"] == "drop":
        case["hole"] = False
    if not case["exogenous"]:
        drop(case, "exogenous_instruments")


def repair_likelihood(case):
    case["hole"] = False
    if case["errors"] == "sar":
        case |= {"lags": 0, "time_effects": False}
    else:
        drop(case, "error_weights")


def repair_averaging(case):
    if case["term"] == "L(x1)" or (
        case["term"] == "W(x1)" and case["weights"] != "row"
    ):
        case["term"] = "x1"
    if case["weights"] != "two":
        drop(case, "weights_prior")
    if case["weights"] is None or case["dependence"] != "eigenvectors":
        drop(case, "tolerance", "exact", "n_leading")
    if case["weights"] is None:
        # Without weights, independent_errors takes one grouping's rows as they came.
        drop(case, "dependence", "absorb")
    elif case["dependence"] == "eigenvectors":
        drop(case, "absorb")
    elif case["g"] == "hyper":
        case["g"] = "bric"
    if case["g"] != "hyper":
        drop(case, "hyper_a")
    if case["model_prior"] == "uniform":
        drop(case, "prior_size")
    case["hole"] &= case["term"] != "W(x1)"


def repair_filter(case):
    case["term"] = case["term"].replace("L(x1)", "x1")
    case["hole"] = False
    if case["fit.alpha"]:
        drop(case, "fit.tolerance")


def repair_continuous(case):
    if case["weights"] is None:
        case["term"] = case["term"].replace("W(x1)", "x1")
        case["fit.method"] = "ml"
    if case["indicators"]:
        case |= {
            "response": "y + y2",
            "measurement_error": ["y2"],
            "random_intercepts": (),
        }
        drop(case, "fixed")
    if case["measurement_error"]:
        case |= {"fit.method": "ml", "fit.cov_type": "observed", "hole": False}
        case["time_effects"] = bool(case["time_effects"])
    if case["time_effects"] or case["random_intercepts"]:
        case["initial"] = "free"
    # An input may not be missing, and holds its value through an absent row.
    case["hole"] = case["hole"] and RESPONSES


def repair_long_run(case):
    case["term"] = case["term"].replace("W(x1)", "x1").replace("kind", "x1")
    case["hole"] = False
    if case["time_effects"]:
        drop(case, "cce_lags")
    if case["exclude"]:
        drop(case, "pooled")
    if not (case["autolag"] and case["max_lag"]):
        drop(case, "fit.fixed_lag")
    if case.get("fit.scheme") == "residual":
        drop(case, "fit.fdb")


def repair_car(case):
    counts = case["family"] is not None
    if counts:
        case |= {"response": "count", "lags": 0, "variance": None}
    if case["family"] is not POISSON:
        drop(case, "exposure", "offset")
    if case["family"] is not BINOMIAL:
        drop(case, "trials")
    if case["variance"]:
        case["lags"] = 0
    if case["car_type"] in ("intrinsic", "bym2"):
        case |= {"structure": "latent", "ar1": False}
    if case["ar1"]:
        case["structure"] = "errors"
    if case["time_effects"] == "zone" or case["bayes"]:
        drop(case, "fit.method")
    if case["bayes"]:
        drop(case, "fit.cov_type")
        case |= {"car_type": "intrinsic", "structure": "latent", "ar1": False}
    elif counts or case["variance"] or case["ar1"] or case["car_type"] != "proper":
        drop(case, "fit.cov_type")


_LONG_RUN = {
    "trend": ["c", "ct"],
    "time_effects": EFFECTS,
    "exclude": [None, "x3 of one unit"],
}
# For each model: its periods, how a draw is made valid, and the values of its options.
MODELS = {
    sms.DynamicSpatialGMM: (
        10,
        repair_gmm,
        {
            "weights": ["row"],
            "lags": [1, 2],
            "spatial_lag": [True, False],
            "spacetime_lag": BOTH,
            "errors": ["sma", "sar", "iid"],
            "error_weights": [None, "second"],
            "exogenous": [(), ["x3"]],
            "endogenous": [(), ["x2"]],
            "time_effects": EFFECTS,
            "instrument_lags": [1, 2],
            "collapse": [True, True, False],
            "transform": ["difference", "fod"],
            "system": BOTH,
            "system_constant": BOTH,
            "spatial_instruments": [None, 2],
            "exogenous_instruments": ["own"],
            "instruments": [None, "y2"],
            "gmm_instruments": [None, {"x2": (2, 3)}],
            "moments": ["linear", "linear", "quadratic"],
            "common_factors": [False, False, False, True],
            "holes": ["drop", "fill"],
            "fit.steps": [1, 2],
            "fit.cov_type": ["robust", "uncorrected"],
        },
    ),
    sms.SpatialPanelML: (
        10,
        repair_likelihood,
        {
            "weights": ["row"],
            "lags": [0, 1],
            "spatial_lag": [True, False],
            "spacetime_lag": BOTH,
            "errors": ["iid", "iid", "sar"],
            "error_weights": [None, "second"],
            "time_effects": EFFECTS,
            "fit.correction": ["robust", "exact", "large-t", None],
            "fit.cov_type": ["robust", "classical"],
        },
    ),
    sms.SpatialFilterBMA: (
        1,
        repair_averaging,
        {
            "weights": [None, "row", "two"],
            "g": ["bric", "hyper", 30],
            "hyper_a": [3, 3.5],
            "model_prior": ["beta-binomial", "uniform"],
            "prior_size": [None, 1],
            "always": [(), ["x2"]],
            "tolerance": [0.1, 0.5],
            "weights_prior": [None, {"near": 2, "far": 1}],
            "heredity": BOTH,
            "exact": BOTH,
            "n_leading": [None, 8],
            "dependence": ["eigenvectors", "lag", ["error", "durbin"]],
            "absorb": [None, "zone"],
            "fit.method": ["auto", "enumerate"],
        },
    ),
    sms.EigenvectorFilter: (
        1,
        repair_filter,
        {
            "weights": ["links", "row"],
            "fit.tolerance": [None, 0.5],
            "fit.alpha": [None, 0.5],
            "fit.exact": BOTH,
            "fit.n_leading": [None, 8],
        },
    ),
    sms.CTStateSpace: (
        6,
        repair_continuous,
        {
            "weights": [None, "row", "row"],
            "measurement_error": [(), (), (), ["y"]],
            "random_intercepts": [(), ["y"]],
            "indicators": [None, None, None, {"level": ["y", "y2"]}],
            "initial": ["free", "stationary"],
            "time_effects": EFFECTS,
            "fixed": [None, {"drift.y.y": -0.7}],
            "fit.method": ["ml", "shocks"],
            "fit.cov_type": ["observed", "robust"],
        },
    ),
    sms.BootstrapPanelCointegration: (
        24,
        repair_long_run,
        _LONG_RUN
        | {
            "max_lag": [0, 2],
            "autolag": [None, "t-stat"],
            "fit.reps": [19],
            "fit.scheme": ["cbb", "residual"],
            "fit.block_length": [None, 3],
            "fit.fdb": BOTH,
            "fit.bandwidth": [None, 2],
            "fit.fixed_lag": [None, 1],
        },
    ),
    sms.PooledMeanGroup: (
        24,
        repair_long_run,
        _LONG_RUN
        | {
            "pooled": [None, ["x2"]],
            "max_lag": [1, (1, 0)],
            "autolag": [None, "bic"],
            "cce_lags": [None, 0],
        },
    ),
    sms.CARRandomEffects: (
        4,
        repair_car,
        {
            "weights": ["links"],
            "lags": [0, 1],
            "structure": ["errors", "latent"],
            "family": [None, None, POISSON, BINOMIAL],
            "exposure": ["size"],
            "offset": [None, "sampling"],
            "trials": ["size"],
            "variance": [None, None, "sampling"],
            "car_type": ["proper", "leroux", "intrinsic", "bym2"],
            "ar1": BOTH,
            "time_effects": EFFECTS,
            "bayes": [False, False, True],
            "fit.method": ["ml", "reml"],
            "fit.cov_type": ["block", "expected"],
        },
    ),
}

# The arguments of each method, as code. Other public members are attributes.
_SEEDED = "draws=20, rng=0"
CALLS = {
    **dict.fromkeys(
        [
            "checks",
            "conf_int",
            "cov_params",
            "summary_frame",
            "wald_test_terms",
            "get_prediction",
            "unit_effects",
            "effects",
            "effects_by_unit",
            "steady_state",
            "top_models",
            "prediction_frame",
            "half_lives",
            "peaks",
            "smooth",
            "random_intercepts",
            "long_run",
            "diagnostics",
            "risk",
            "lr_test",
            "loo",
        ],
        "",
    ),
    "predict": "data",
    "t_test": "np.eye(len(res.params))[res.bse > 0][:1]",
    "wald_test": "np.eye(len(res.params))[res.bse > 0][:1]",
    "f_test": "np.eye(len(res.params))[res.bse > 0][:1]",
    "discretize": "step",
    "ar_test": "2",
    "difference_in_hansen": "'x3'",
    "forecast": "[after] if hasattr(res, 'drift') else 2",
    "forecast_rmse": "later",
    "get_forecast": f"2, {_SEEDED}",
    "counterfactual": "weaker, 2",
    "get_counterfactual": f"weaker, 2, {_SEEDED}",
    "density": "'x2', [0.3, 0.5]",
    "convergence_speed": "'x2', 0.01",
    "convergence_density": "'x2', 0.01, [-0.5, -0.3]",
    "log_score": "data",
    "predictive_density": "[0.0, 1.0], data.head(3)",
    "impulse_responses": "[step, 2 * step]",
    "input_responses": "[step, 2 * step]",
    "mean_path": "[after]",
    "simulate": "rng=0",
    "compare_lr_test": "res",
    "profile_conf_int": "params=['rho']",
    "profile": "'rho', [0.2]",
    "westerlund": "reps=9, rng=0",
    "lag_sensitivity": "[0]",
    "bootstrap_conf_int": "reps=9, rng=0",
}

# These give no numbers. The contract and each model's own tests call them.
UNCALLED = {
    "save",
    "load",
    "remove_data",
    "initialize",
    "normalized_cov_params",
    "summary",
}
UNCALLED |= {"summary2", "t_test_pairwise", "to_arviz", "model"}
