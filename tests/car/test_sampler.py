"""BAIS on known targets, its diagnostics, priors, and posteriors by quadrature."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import signal, special, stats

import sm_spatial as sms
from sm_spatial.car.core import sampler
from sm_spatial.car.core._sweep import accept
from sm_spatial.car.core.sampler import diagnose, effective_size
from sm_spatial.tools.parallel import Work
from tests.car.cases import Dense, build, dense_precision
from tests.support import quiet


def plain_accept(current, proposed, inverse, margins):
    """The kernel's twin, by determinants."""
    points, moved = current[:, 1:].copy(), np.zeros(len(current), bool)

    def log_scatter(rows):
        centred = rows - rows.mean(axis=0)
        return np.linalg.slogdet(centred.T @ centred)[1]

    for i in range(len(points)):
        trial = points.copy()
        trial[i] = proposed[i, 1:]
        change = (len(points) - 1) / 2 * (log_scatter(trial) - log_scatter(points))
        if margins[i] + change > 0:
            points, moved[i] = trial, True
    return moved


class Normal:
    """A standard normal, which the chains start away from."""

    mode, root = np.array([1.0, -1.0]), 0.5 * np.eye(2)

    def __call__(self, points, rng):
        return -(points**2).sum(axis=1) / 2, points


class Skewed:
    """The log of a gamma(3) variable, and a normal around it."""

    mode, root = np.zeros(2), np.eye(2)

    def __call__(self, points, rng):
        a, b = points.T
        return 3 * a - np.exp(a) - 2 * (b - a) ** 2, points


def run(target, name="bais", chains=10, draws=1500):
    schedule = sampler.Schedule(name, 2, chains, draws, 100)
    return sampler.run_ensembles(target, schedule, Work(0)).records


def near(values, expected):
    error = values.std() / np.sqrt(effective_size(values))
    return abs(values.mean() - expected) < 4 * error


@pytest.mark.parametrize(("chains", "size"), [(4, 1), (6, 4), (50, 3)])
def test_kernel_equals_its_twin(chains, size):
    rng = np.random.default_rng(0)
    for _ in range(20):
        points = rng.standard_normal((2, chains, size + 1))
        points[..., 0] = 1
        args = (
            *points,
            np.linalg.inv(points[0].T @ points[0]),
            rng.normal(size=chains),
        )
        assert_array_equal(accept(*args), plain_accept(*args))
    with pytest.raises(ValueError, match="shapes"):
        accept(*args[:3], np.zeros(chains + 1))


@pytest.mark.parametrize("name", ["bais", "metropolis"])
@pytest.mark.slow
def test_known_targets(name):
    for values in np.moveaxis(run(Normal(), name), -1, 0):
        assert near(values, 0)
        assert near(values**2, 1)
    a, b = np.moveaxis(run(Skewed(), name), -1, 0)
    assert near(a, special.digamma(3))
    assert near(np.exp(a), 3)
    assert near((b - a) ** 2, 0.25)


def test_the_printed_ratio_misses_the_known_target(monkeypatch):
    uniforms = np.random.default_rng(1)

    def printed(current, proposed, inverse, log_ratios):
        points, moved = current.copy(), np.zeros(len(current), bool)
        for i in range(len(points)):
            trial = points.copy()
            trial[i] = proposed[i]
            change = np.linalg.det(trial.T @ trial) / np.linalg.det(points.T @ points)
            log_ratio = log_ratios[i] + (len(points) - 1) / 2 * np.log(change)
            if np.log(uniforms.random()) < -log_ratio:
                points, moved[i] = trial, True
        return moved

    def passes():
        schedule = sampler.Schedule("bais", 2, 50, 20, 10)
        draws = sampler.run_ensembles(Normal(), schedule, Work(0)).records
        return np.abs(draws.var(axis=(0, 1, 2)) - 1).max() < 0.2

    assert passes()
    monkeypatch.setattr(
        sampler, "_margins", lambda new, old, _: new.density - old.density
    )
    monkeypatch.setattr(sampler, "accept", printed)
    assert not passes()


@pytest.mark.slow
def test_the_ratio_without_h_misses_the_known_target(monkeypatch):
    def without_h(target, state, rng):
        chains, mean = len(state.points), state.points.mean(axis=0)
        scatter = (chains - 1) * np.cov(state.points.T)
        cov = stats.invwishart.rvs(chains - 1, scatter, random_state=rng)
        proposal = stats.multivariate_normal(
            rng.multivariate_normal(mean, cov / chains), cov
        )
        points = proposal.rvs(chains, random_state=rng)
        offer = sampler.Ensemble(points, *target(points, rng))
        ratio = offer.density - state.density
        ratio += proposal.logpdf(state.points) - proposal.logpdf(points)
        return offer, np.log(rng.random(chains)) < ratio

    monkeypatch.setattr(sampler, "_bais_sweep", without_h)
    assert not near(run(Normal(), draws=500)[..., 0] ** 2, 1)


def test_effective_size_respects_coupling():
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((2, 20, 4000))
    chains = signal.lfilter([1], [1, -0.6], shocks)
    assert_allclose(effective_size(chains), chains.size / 4, rtol=0.15)
    # Twenty copies of one chain are worth one.
    copies = np.repeat(chains[:, :1], 20, axis=1)
    assert_allclose(effective_size(copies), 8000 / 4, rtol=0.15)
    assert effective_size(np.repeat(shocks[..., :1], 4000, axis=2)) <= 40


def test_r_hat_sees_location_spread_and_drift():
    good = np.random.default_rng(0).standard_normal((2, 10, 400))
    apart = np.array([0, 1])[:, None, None]
    cases = [good, good + apart, good * (1 + apart), good + np.linspace(0, 2, 400)]
    r_hat = diagnose(np.stack(cases, axis=-1))[:, 2]
    assert r_hat[0] < 1.002
    assert (r_hat[1:] > 1.05).all()


@pytest.fixture(scope="module")
def small():
    data, layers = sms.datasets.simulate_car(30, 3, eta=None, structure="latent", rng=5)
    return data[data.unit != 4], layers


@pytest.mark.slow
def test_latent_posterior_by_quadrature(small):
    data, layers = small
    priors = {
        "rho": stats.beta(2, 2),
        "variance_ratio": stats.gamma(2, scale=2),
        "sigma2_noise": stats.invgamma(3, scale=0.2),
    }
    model, dense = build(data, layers, structure="latent"), Dense(data, layers, True)
    nodes, masses = special.roots_sh_legendre(20)
    shape, rows = 3 + (len(dense.y) - 3) / 2, []
    unseen = data.iloc[:1].assign(unit=4)
    for rho, rho_mass in zip(nodes, masses, strict=True):
        for log_ratio, ratio_mass in zip(6.5 * nodes - 3, masses, strict=True):
            rest = [rho, np.exp(log_ratio), 1]
            cov, (slopes, slope_cov) = dense.cov(rest), dense.gls(rest)
            errors = dense.y - dense.x @ slopes
            rate = 0.2 + errors @ np.linalg.solve(cov, errors) / 2
            density = (
                np.sqrt(np.linalg.det(slope_cov) / np.linalg.det(cov)) / rate**shape
            )
            density *= rho * (1 - rho) * rest[1] ** 2 * np.exp(-rest[1] / 2)
            noise = rate / (shape - 1)
            (effect,), (unit,) = dense.krige(np.r_[slopes, rest], unseen, False)
            means = [
                *slopes,
                rho,
                rest[1] * noise,
                noise,
                effect,
                effect**2 + unit * noise,
            ]
            rows.append([density * rho_mass * ratio_mass, *means])
    rows = np.array(rows)
    *means, effect, square = np.average(rows[:, 1:], axis=0, weights=rows[:, 0])
    spread = np.sqrt(square - effect**2)
    for integrate, draws in [(True, 60), (False, 150)]:
        with quiet(sms.MixingWarning):
            res = model.fit_bayes(
                60, draws, 30, priors=priors, integrate=integrate, rng=0
            )
        assert (abs(res.params - means) < 4 * res.diagnostics["mcse"]).all()
        estimate, std_err = res.random_effects.loc[4]
        assert abs(estimate - effect) < 4 * spread / np.sqrt(500)
        assert_allclose(std_err, spread, rtol=0.1)


def test_slope_prior_and_dic(small):
    data, layers = small
    # With rho and sigma2 pinned, the slopes' posterior is normal and known.
    priors = {"rho": (0.4999, 0.5001), "sigma2": (0.29999, 0.30001)}
    priors["x1"] = stats.norm(0.8, 0.03)
    # Without gaps, a draw needs no factorisation of the missing cells.
    layers = [layers[0].subset(data.unit.unique())]
    res = build(data, layers).fit_bayes(
        100, 150, 50, priors=priors, integrate=False, rng=0
    )
    dense = Dense(data, layers, False)
    slopes, cov = dense.gls([0.5, 0.3])
    data_precision, prior_precision = np.linalg.inv(cov), np.diag([0, 0.03**-2, 0])
    cov = np.linalg.inv(data_precision + prior_precision)
    mean = cov @ (data_precision @ slopes + 0.8 * prior_precision.diagonal())
    assert (abs(res.params[:3] - mean) < 4 * res.diagnostics["mcse"][:3]).all()
    assert_allclose(res.bse[:3], np.sqrt(cov.diagonal()), rtol=0.03)
    penalty = np.trace(data_precision @ cov)
    assert_allclose(res.effective_parameters, penalty, atol=0.1)
    plug_in = -2 * dense.llf(res.params)
    assert_allclose(res.dic, plug_in + 2 * res.effective_parameters, atol=1e-3)
    assert "x1: norm(0.8, 0.03)" in " ".join(str(res.summary()).split())
    observed = res.random_effects.loc[list(zip(data.unit, data.time, strict=True))]
    assert_allclose(observed.estimate, res.resid_marginal, atol=1e-10)


def through_pickles(function, tasks, n_jobs):
    return [function(*pickle.loads(pickle.dumps(task))) for task in tasks]


@pytest.mark.slow
def test_one_seed_for_any_workers(small, capsys, monkeypatch):
    model, options = build(*small), {"chains": 10, "draws": 60, "burn": 5, "rng": 1}
    with quiet(sms.MixingWarning):
        serial = model.fit_bayes(**options, progress=True)
        assert "65/65" in capsys.readouterr().err
        assert_frame_equal(model.fit_bayes(**options, n_jobs=2).draws, serial.draws)
        # Workers in other processes get copies; tests/simulations starts real ones.
        with monkeypatch.context() as patch:
            patch.setattr(sampler, "map_tasks", through_pickles)
            assert_frame_equal(model.fit_bayes(**options).draws, serial.draws)
    assert serial.draws.shape == (2 * 10 * 60, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip("arviz")
        posterior = serial.to_arviz().posterior
    assert posterior["rho"].dims == ("chain", "draw")
    assert_array_equal(posterior["rho"][13], serial.draws.loc[(1, 3), "rho"])


def test_poor_mixing_is_reported(small):
    with pytest.warns(sms.MixingWarning, match="of proposals were accepted"):
        res = build(*small).fit_bayes(6, 100, 10, integrate=False, rng=0)
    assert "MixingWarning" in str(res.summary())


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"chains": 1}, ValueError, "more chains than the 1"),
        ({"sampler": "gibbs"}, ValueError, "sampler must be"),
        ({"draws": 10**12}, MemoryError, "draws needs about"),
        ({"priors": [1]}, TypeError, "must be a dict"),
        ({"priors": {"eta": (0, 1)}}, ValueError, "names 'eta'"),
        ({"priors": {"rho": stats.norm()}}, ValueError, "truncate"),
        ({"priors": {"rho": stats.beta}}, TypeError, "frozen"),
        ({"priors": {"rho": (1, 0)}}, ValueError, "must lie within"),
        ({"priors": {"x1": stats.expon()}}, ValueError, "real line"),
        ({"priors": {"x1": stats.norm()}}, ValueError, "integrate=False"),
        ({"priors": {"sigma2": stats.expon()}}, ValueError, "integrate=False"),
    ],
)
def test_bad_options(small, options, error, text):
    with pytest.raises(error, match=text):
        build(*small).fit_bayes(**options)


@pytest.mark.parametrize("rho", [-0.7, 0.8])
def test_simulator_has_the_models_covariance(rho):
    data, layers = sms.datasets.simulate_car(6, 500, rho=rho, sigma2=2, rng=0)
    root = np.linalg.cholesky(dense_precision(layers, rho, [2.67]) / 2)
    white = data.pivot(index="time", columns="unit")["effect"].to_numpy() @ root
    assert_allclose(white.T @ white / 500, np.eye(6), atol=4 * np.sqrt(2 / 500))
