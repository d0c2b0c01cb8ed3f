import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.support import reference_values

VALUES = reference_values("weights", "lm_tests")
US = sms.datasets.load_us_states(divisions=True)
W = sms.datasets.load_us_states_weights().normalize("row")
BOTH = {"entity": "state", "time": "year", "entity_effects": True, "time_effects": True}


@pytest.mark.parametrize(
    ("case", "cov_type"),
    [
        (c, cov)
        for c in VALUES["cases"]
        for cov in ("unadjusted", "clustered")
        if cov in c
    ],
)
def test_matches_the_reference(case, cov_type):
    options = {
        key: case[key] for key in ("entity_effects", "time_effects") if key in case
    }
    data = US.query(case["rows"]) if "rows" in case else US
    table = sms.diagnostics.lm_tests(
        case["formula"],
        data.sample(frac=1, random_state=0),
        W,
        entity="state",
        time=None if "rows" in case else "year",
        cov_type=cov_type,
        **options,
    )
    assert table.index.tolist() == VALUES["order"]
    assert_allclose(table["statistic"], case[cov_type], atol=1e-5)


@pytest.mark.slow
def test_the_clustered_tests_keep_their_size_on_shuffled_residuals():
    y = US.pivot(index="state", columns="year", values="unemp").to_numpy()
    e = y - y.mean(axis=0) - y.mean(axis=1, keepdims=True)
    rng, data = np.random.default_rng(0), US.sort_values(["state", "year"])
    rejects = {"clustered": [], "unadjusted": []}
    for _ in range(40):
        drawn = data.assign(y=5 * np.log(data.emp) + rng.permutation(e).ravel())
        for cov_type, found in rejects.items():
            table = sms.diagnostics.lm_tests(
                "y ~ np.log(emp)", drawn, W, cov_type=cov_type, **BOTH
            )
            found.append(table["pvalue"] < 0.05)
    assert np.mean(rejects["clustered"]) < 0.12 < 0.2 < np.mean(rejects["unadjusted"])


def test_without_a_regressor_the_forms_cannot_be_told_apart():
    table = sms.diagnostics.lm_tests(
        "unemp ~ 1", US.query("year == 1986"), W, entity="state"
    )
    assert table["pvalue"].isna().tolist() == [False, False, True, True]
    assert_allclose(*table["statistic"][:2])


def test_a_period_that_all_units_lack_is_no_hole():
    lagged = US.assign(x=US.groupby("state").emp.shift()).dropna()
    tables = [
        sms.diagnostics.lm_tests(formula, data, W, **BOTH)
        for formula, data in (("unemp ~ L(emp)", US), ("unemp ~ x", lagged))
    ]
    assert_allclose(*tables)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("unemp ~ emp", {"data": US.drop(20)}, "balanced.*'AZ'"),
        ("unemp ~ L(unemp)", {}, "static regression"),
        ("unemp ~ year", {}, "'year' is zero"),
        (
            "unemp ~ emp",
            {"time_effects": "division", "cov_type": "unadjusted"},
            "by group",
        ),
        ("unemp ~ emp", {"data": US.query("year == 1986")}, "needs a panel"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        sms.diagnostics.lm_tests(
            formula, **{"data": US, "weights": W, **BOTH, **options}
        )


def test_dummies_of_groups_in_the_formula_warn_and_many_plain_regressors_do_not():
    keys = {"entity": "state", "time": "year"}
    with pytest.warns(sms.SpecificationWarning, match="time_effects"):
        sms.diagnostics.lm_tests("unemp ~ emp + C(division):C(year)", US, W, **keys)
    noise = np.random.default_rng(0).normal(size=(12, len(US)))
    data = US.assign(**{f"x{j}": column for j, column in enumerate(noise)})
    formula = "unemp ~ " + " + ".join(f"x{j}" for j in range(12))
    sms.diagnostics.lm_tests(formula, data, W, **keys)
