"""Laws that hold for every model, under any options, for every number that results give.

Each case is fitted again under two variants of its input, and all answers are compared by
their labels. tests/simulations/test_laws.py runs other seeds and ten times the cases.
"""

import copy
import dataclasses
import inspect
import io
import itertools
import traceback
import warnings
from functools import cache
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from sm_spatial.base.model import SpatialModel
from tests.law_tables import CALLS, EXEMPT, MODELS, RESPONSES, TERMS, UNCALLED
from tests.support import delaunay

REFUSALS = ValueError, TypeError, NotImplementedError, AttributeError
# These go by the parameters' order, or by the order of the units' random numbers.
BY_POSITION = {"t_test", "wald_test", "f_test", "instruments", "top_models", "units"}
BY_POSITION |= {"maxima"}  # How many starts reach a maximum can hang on rounding.
SEEDED = {
    "get_forecast",
    "get_counterfactual",
    "simulate",
    "draws",
    "bootstrap_conf_int",
}
LIKELIHOODS = "llf", "aic", "bic", "likelihood", "profile "
LEVELS = (
    "intercept",
    "const",
    "_test",
    "equilibrium",
    "initial_mean",
    "time_effects",
    "sigma2_mu",
)
FACTORS = {"large": 1e6, "small": 1e6, "days": 365.0, "heavy": 1000.0}


@cache
def make_world(n, periods, hole, seed):
    """A panel with an island, a category, zones and perhaps a hole; and its last period again."""
    rng, ids = np.random.default_rng(seed), [f"u{i:02}" for i in range(n)]
    links = delaunay(n, seed).sparse.toarray()
    links[0] = links[:, 0] = 0
    links = sms.SpatialWeights(links, ids)
    spread = np.linalg.inv(np.eye(n) - 0.4 * links.normalize().sparse.toarray())
    x, y, effects = (
        rng.normal(size=(periods + 5, 3, n)),
        np.zeros(n),
        rng.normal(size=n),
    )
    rows = []
    for x1, x2, x3 in x:
        y = 0.4 * y + spread @ (x1 + 0.5 * x2 + 0.3 * x3 + effects + rng.normal(size=n))
        rows.append(np.column_stack([y, 0.7 * y + rng.normal(size=n), x1, x2, x3]))
    data = pd.DataFrame(np.vstack(rows[4:]), columns=["y", "y2", "x1", "x2", "x3"])
    data = data.assign(
        unit=np.resize(ids, len(data)),
        year=2000 + data.index // n,
        zone=np.resize([f"z{i % 3}" for i in range(n)], len(data)),
        count=rng.binomial(60, 0.3 + 0.1 * np.tanh(data.y / 3)),
        size=60,
        kind=rng.choice(["a", "b"], len(data)),
        sampling=rng.uniform(0.2, 0.6, len(data)),
    )
    data, later = data.iloc[:-n].copy(), data.iloc[-n:].copy()
    if hole:
        columns = [*RESPONSES] if hole == RESPONSES else [*RESPONSES, "x1", "x2", "x3"]
        data.loc[n * (periods // 2) + 5, columns] = np.nan
    return SimpleNamespace(
        data=data, later=later, links=links, labels={}, reverse=False, after=2000 + periods,
        step=1, scale=1,
        keys={"entity": "unit"} | ({"time": "year"} if periods > 1 else {}),
    )  # fmt: skip


def draw_cases(model, count, seed):
    """Cases that each add as many new pairs of values as a few draws can."""
    _, repair, table = MODELS[model]
    table, rng = (
        table | {"term": TERMS, "hole": [False, True]},
        np.random.default_rng(seed),
    )
    covered, cases = set(), []

    def draw():
        case = {
            name: values[rng.integers(len(values))] for name, values in table.items()
        }
        repair(case)
        return case, set(itertools.combinations(sorted(map(str, case.items())), 2))

    for _ in range(count):
        case, pairs = max(
            (draw() for _ in range(10)), key=lambda d: len(d[1] - covered)
        )
        covered |= pairs
        cases.append(case)
    return cases


def scaled(weights, world):
    return sms.SpatialWeights(world.scale * weights.sparse, weights.ids)


def fit(model, case, world):
    options = {k: v for k, v in case.items() if not k.startswith("fit.")}
    how = {k[4:]: v for k, v in case.items() if k.startswith("fit.")}
    terms = [options.pop("term"), "x2", "x3"][:: -1 if world.reverse else 1]
    formula = f"{options.pop('response', 'y')} ~ {' + '.join(terms)}"
    row, second = (
        scaled(w.normalize(), world) for w in (world.links, world.links.higher_order(2))
    )
    given = {"row": row, "links": world.links, "second": second, None: None}
    given["two"] = {"near": row, "far": second}
    for name in {"weights", "error_weights"} & options.keys():
        options[name] = given[options[name]]
    if options.get("exclude"):
        options["exclude"] = {world.labels.get("u03", "u03"): "x3"}
    method = "fit_bayes" if options.pop("bayes", False) else "fit"
    if method == "fit_bayes" or "reps" in how:
        how |= {"rng": 0} | ({"draws": 50} if method == "fit_bayes" else {})
    del options["hole"]
    return getattr(
        model.from_formula(formula, world.data, **world.keys, **options), method
    )(**how)


def flatten(value, path, back):
    """An answer as {labels: number}; ``back`` undoes a variant's labels."""
    if isinstance(value, int | float | np.number):
        yield path, float(value)
        return
    if isinstance(value, pd.DataFrame):
        value = dict(value.items())
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "table") or hasattr(value, "predicted_mean"):
        value = value.summary_frame()
        value = dict(value.items())
    elif hasattr(value, "pvalue") and not isinstance(value, pd.Series):
        value = {"pvalue": float(np.squeeze(value.pvalue))}
    if isinstance(value, pd.Series):
        value = dict(zip(value.index.tolist(), value.tolist(), strict=True))
    for label, item in value.items() if isinstance(value, dict) else ():
        label = back.get(label, label)
        atoms = [back.get(a, a) for a in label] if type(label) is tuple else [label]
        if type(item) is float:
            yield (*path, *atoms), item
        else:
            yield from flatten(item, (*path, *atoms), back)


def answers(res, world, spoil=False):
    """Every public number. A refusal must be the package's own, and a blank must warn."""
    group = [world.labels.get(unit, unit) for unit in ("u01", "u02")]
    names = vars(world) | {"res": res, "np": np}
    names["weaker"] = scaled(world.links.normalize(), world).scale_links(group, 0.5)
    back, found = {new: old for old, new in world.labels.items()}, {}
    for name in (n for n in dir(res) if n[0] != "_" and n not in UNCALLED):
        if name.startswith("plot_"):
            continue
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            try:
                value = getattr(res, name)
                if callable(value):
                    value = eval(f"res.{name}({CALLS[name]})", names)
            except REFUSALS as error:
                assert_is_ours(error)
                continue
        assert not foreign(raised), name
        assert name != "predict" or raised or np.any(pd.notna(value))
        found |= dict(flatten(value, (name,), back))
        if spoil and isinstance(value, pd.Series | pd.DataFrame):
            value.iloc[:] = value.iloc[::-1].to_numpy()
    return found


def foreign(raised):
    return {str(w) for w in raised if not issubclass(w.category, sms.SpatialWarning)}


def assert_is_ours(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = "sm_spatial" in frames[-1].filename and "raise " in frames[-1].line
    assert ours or frames[-1].filename == "<string>", error


def shuffled(world):
    world.data, world.reverse = world.data.sample(frac=1, random_state=0), True
    world.links = world.links.subset(world.links.ids[::-1])


def renamed(world):
    world.labels = {unit: 9000 - i for i, unit in enumerate(world.links.ids)}
    world.links = sms.SpatialWeights(world.links, list(world.labels.values()))
    world.data, world.later = (
        d.assign(unit=d.unit.map(world.labels)) for d in (world.data, world.later)
    )


def nullable(world):
    world.data = world.data.convert_dtypes().astype(
        {"unit": "category", "zone": "category"}
    )


def indexed(world):
    if "time" not in world.keys:
        return
    keys, rows = list(world.keys.values()), world.data.index
    world.data, world.later = world.data.set_index(keys), world.later.set_index(keys)
    world.labels, world.keys = dict(zip(rows, world.data.index, strict=True)), {}


def periods(world):
    world.labels = {year: pd.Period(str(year), "Y") for year in range(1999, 2030)}
    world.data, world.later = (
        d.assign(year=d.year.map(world.labels)) for d in (world.data, world.later)
    )
    world.after = world.labels[world.after]


def days(world):
    world.labels = {year: 365 * year for year in range(1999, 2030)}
    for data in (world.data, world.later):
        data["year"] *= 365
    world.after, world.step = 365 * world.after, 365


def heavy(world):
    world.scale = 1000


def absent(world):
    if "time" in world.keys:
        world.data = world.data.dropna()


def column(change):
    def variant(world):
        world.data, world.later = (
            d.assign(x3=change(d.x3)) for d in (world.data, world.later)
        )

    return variant


def saved(res):
    res.save(file := io.BytesIO())
    return sms.load(io.BytesIO(file.getvalue()))


# For each variant: what it does to the input, and what to the results.
VARIANTS = {
    "shuffled": (shuffled, None),
    "renamed": (renamed, None),
    "nullable": (nullable, copy.deepcopy),
    "indexed": (indexed, None),
    "periods": (periods, None),
    "days": (days, None),
    "heavy": (heavy, None),
    "absent": (absent, None),
    "saved, two threads": (None, saved),
    "overwritten": (None, None),
    "large": (column(lambda x: 1e6 * x), None),
    "small": (column(lambda x: 1e-6 * x), None),
    "shifted": (column(lambda x: x + 1e4), None),
}


def disobeys(variant, then, now):
    """Which numbers neither stay, nor change by a whole or half power of the factor."""
    scales = FACTORS.get(variant, 1) ** np.arange(-4, 4.5, 0.5)[:, None]
    return ~np.isclose(now / scales, then, 2e-3, 2e-4, equal_nan=True).any(axis=0)


def is_exempt(variant, case, key):
    """What differs by right."""
    words = " ".join(map(str, key)).lower()
    is_linear_gmm = case.get("moments") == "linear"
    if variant == "absent" and case["hole"] == RESPONSES:
        return True
    if variant in ("shuffled", "renamed", "absent"):
        return key[0] in BY_POSITION | SEEDED or case.get("bayes")
    if variant == "heavy" and (is_linear_gmm or "car_type" in case):
        return True
    if variant in FACTORS:
        return key[0] in SEEDED or any(word in words for word in LIKELIHOODS)
    if variant == "shifted" and key[0] == "smooth":
        # A latent state is a deviation from the period's mean at inputs of zero.
        return bool(case["time_effects"] and case["indicators"])
    if variant == "shifted":
        return (
            is_linear_gmm or key[0] in SEEDED or any(word in words for word in LEVELS)
        )
    return False


def check_case(model, case, variants, seed):
    def world():
        return copy.deepcopy(
            make_world(25 + 3 * (seed % 2), MODELS[model][0], case["hole"], seed)
        )

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        base = world()
        res = fit(model, case, base)
        before = answers(res, base)
        check_last_period(res, base)
        for variant in variants:
            (change, finish), other = VARIANTS[variant], world()
            if change:
                change(other)
            with joblib.parallel_config(n_jobs=2 if "threads" in variant else 1):
                res = fit(model, case, other)
                if variant == "overwritten":
                    answers(res, other, spoil=True)
                    other.data.loc[:, ["y", "x1", "x2", "x3"]], other = 0.0, world()
                after = answers(finish(res) if finish else res, other)
            keys = pd.Series(list(before.keys() & after.keys()))
            assert len(keys) > len(before) / 2
            then, now = (
                np.array([found[key] for key in keys]) for found in (before, after)
            )
            wrong = {
                key[0]: (key, before[key], after[key])
                for key in keys[disobeys(variant, then, now)]
                if not is_exempt(variant, case, key)
            }
            assert not wrong, f"{variant}: {wrong} under {case}"
    assert not foreign(raised)


def check_last_period(res, world):
    rows = world.data.query("year == year.max()")
    try:
        predicted = res.predict(rows)
    except REFUSALS:
        return
    fitted = res.fittedvalues.reindex(rows.index).dropna()
    np.testing.assert_allclose(predicted.loc[fitted.index], fitted, 1e-6, 1e-8)


def cases(count, seed):
    """Each model's cases, which take the variants in turn."""
    variants = itertools.cycle(VARIANTS)
    for model in MODELS:
        for i, case in enumerate(draw_cases(model, count, seed)):
            values = model, case, [next(variants), next(variants)], seed + i
            yield pytest.param(*values, id=f"{model.__name__}-{seed}-{i}")


@pytest.mark.parametrize(("model", "case", "variants", "seed"), list(cases(6, 0)))
def test_laws(model, case, variants, seed):
    check_case(model, case, variants, seed)


def test_the_tables_hold_every_model_option_and_method():
    exported = [getattr(sms, name) for name in sms.__all__]
    classes = [cls for cls in exported if inspect.isclass(cls)]
    assert {cls for cls in classes if issubclass(cls, SpatialModel)} == set(MODELS)
    for model, (_, _, table) in MODELS.items():
        options = [*inspect.signature(model).parameters]
        options += [f"fit.{name}" for name in inspect.signature(model.fit).parameters][
            1:
        ]
        assert not set(options) - table.keys() - EXEMPT
    for cls in (cls for cls in classes if cls.__name__.endswith("Results")):
        methods = {n for n in dir(cls) if n[0] != "_" and callable(getattr(cls, n))}
        assert not {n for n in methods if n[:5] != "plot_"} - CALLS.keys() - UNCALLED
