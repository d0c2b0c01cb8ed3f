import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.bma.core.eigenvectors import select_vectors
from tests.bma.cases import (
    CASES,
    UNEQUAL,
    build,
    columbus,
    columbus_weights,
    model_of,
    of_kind,
)
from tests.support import extra_data, reference_frame

pytestmark = UNEQUAL


def close(ours, theirs, tolerance=1e-9):
    if isinstance(theirs, dict):
        ours, theirs = ours[list(theirs)], list(theirs.values())
    assert_allclose(ours, theirs, rtol=tolerance, atol=1e-13)


def check_shared(res, case, tolerance):
    close(res.pip, case["pip"], tolerance)
    means = dict(case["post_mean"])
    for name in [n for n in means if "hyper_a" in case and abs(means[n]) < 1e-6]:
        # A known miss of the relative tolerance: BMS truncates a series, and this mean
        # cancels to about 2e-7. Quadrature checks the hyper-g prior without that error.
        assert abs(res.params[name] - means.pop(name)) < 1e-11
    close(res.params, means, tolerance)
    close(res.bse, case.get("post_sd_exact", case["post_sd"]), tolerance)
    close(res.fittedvalues[:5], case["fitted_first5"], tolerance)
    for ours, theirs in zip(
        res.top_models(5).itertuples(), case["top_models"], strict=True
    ):
        assert set(ours.terms) == set(theirs["vars"])
        assert ours.weights == theirs.get("weights", "none")
        close(
            [ours.prob, ours.log_bf],
            [theirs["pmp"], theirs["log_bf_vs_null"]],
            tolerance,
        )


@pytest.mark.parametrize("name", of_kind("enumeration"))
def test_enumeration_matches_bms(name):
    case = CASES[name]
    g = case["g_prior"].lower().split("=")[0]
    res = model_of(case, g=g, hyper_a=case.get("hyper_a", 3)).fit()
    tolerance = 1e-5 if g == "hyper" else 1e-9
    check_shared(res, case, tolerance)
    close(res.params["Intercept"], case["intercept"], tolerance)
    close(res.mean_size, case["mean_model_size"], tolerance)
    close(res.log_evidence, case["log_evidence_vs_null"], tolerance)
    assert_allclose(res.size_distribution, case["size_distribution"], atol=tolerance)
    predicted = res.predict(reference_frame("bma", case["new_data"]))
    assert_allclose(predicted, case["predictive_mean"], atol=tolerance * 0.01)


def use_vectors(monkeypatch, ranks):
    """Make the next filter that is chosen hold the eigenvectors of these ranks."""

    def select(y, eigenbasis, *args):
        monkeypatch.undo()
        selection, matrix = select_vectors(y, eigenbasis, *args)[1], eigenbasis.matrix
        centre = np.eye(len(y)) - 1 / len(y)
        vectors = np.linalg.eigh(centre @ (matrix + matrix.T) @ centre)[1]
        return vectors[:, -np.array(ranks)], selection

    monkeypatch.setattr("sm_spatial.bma.candidates.select_vectors", select)


@pytest.mark.parametrize("name", of_kind("joint"))
def test_joint_posterior_matches_r(name, monkeypatch):
    case = CASES[name]
    weights = {key: columbus_weights(file) for key, file in case["weights"].items()}
    if name == "joint_with_contiguity":
        # R's scan misses the smallest |z| under contiguity, so take its choice as given.
        use_vectors(monkeypatch, case["selected"]["contiguity"])
    res = model_of(case, weights=weights, g=case["g"], exact=case["exact_ev"]).fit()
    check_shared(res, case, 1e-9)
    close(res.n_eigenvectors, case["n_eigenvectors"])
    close(res.weights_probs, case["weights_posterior"])
    close(res.log_evidence, case["log_evidence_vs_null"])
    for key, pip in case["pip_given_weights"].items():
        close(res.pip_given_weights[key], pip)


def test_mc3_matches_bms():
    case = CASES["fls41_mc3"]
    res = model_of(case).fit(draws=500_000, rng=0)
    assert res.method == "mc3"
    assert (res.pip - pd.Series(case["pip"])).abs().max() < 0.04
    best = case["chains"][0]["top_models"][0]
    assert set(res.top_models(1).terms[1]) == set(best["vars"])
    close(res.top_models(1).log_bf[1], best["log_ml_minus_null"])


@pytest.mark.parametrize(
    "name", [n for n in of_kind("filter") if "lagformula" not in CASES[n]]
)
def test_filter_paths(name):
    case = CASES[name]
    w = columbus_weights(case["weights"], case["style"])
    model = sms.EigenvectorFilter.from_formula(
        case["formula"], columbus(), w, entity="id"
    )
    res = model.fit(alpha=case.get("alpha"), exact=case["exact_ev"])
    assert res.selected["rank"].tolist() == case["min_abs_z"]["selected"]
    assert_allclose(res.path.statistic, case["min_abs_z"]["z"], atol=1e-9)
    if case["min_abs_z"]["same_as_peer"]:
        close(res.selected.eigenvalue, case["eigenvalue"])
        close(res.path.moran_i, case["moran_i"])
        close(res.path.rsquared, case["r2"])
        close(res.vectors.T @ columbus().CRIME, case["abs_gamma"])


def test_family_on_european_regions():
    folder = extra_data("bma/do-not-copy")
    table = json.loads((folder / "values.json").read_text())["cases"]["table2"]
    data = pd.read_csv(folder / "nuts2_growth.csv")
    places = pd.read_csv(folder / "nuts2_centroids.csv", index_col="id")
    queen = sms.SpatialWeights.from_edges(
        pd.read_csv(folder / "nuts2_queen.csv"), ids=places.index[::-1]
    )
    family = sms.weights_family(places[["x_km", "y_km"]], queen)
    res = build("ggdpcap ~ gdpcap0", data, family, entity="id").fit()
    assert res.n_eigenvectors.tolist() == table["measured"]["n_eigenvectors"]
    assert np.abs(res.filters.rsquared_adj - table["measured"]["adj_r2"]).max() < 1e-4


def test_a_saved_filter_keeps_its_vectors(tmp_path):
    w = columbus_weights("columbus_knn4.csv")
    res = sms.formula.eigenvector_filter(
        "CRIME ~ INC", columbus(), w, entity="id"
    ).fit()
    res.save(tmp_path / "filter")
    loaded = sms.load(tmp_path / "filter")
    assert loaded.vectors.equals(res.vectors)
    assert loaded._repr_html_() == res.summary().as_html()
