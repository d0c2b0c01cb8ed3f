"""DynamicSpatialGMM on awkward shapes: dense weights, a hub, long panels, many draws.

``--large`` adds the memory of a quadratic fit at 100,000 units, and tenfold growth.
"""

import sys
from functools import partial
from unittest import mock

from scipy import linalg, sparse

import sm_spatial as sms
from sm_spatial.gmm.core.scenario import Shortcut
from tests.benchmarks.harness import best_time, in_new_process, report
from tests.gmm.cases import fit
from tests.gmm.designs import MILD, trade
from tests.support import delaunay, quiet


def on(w, design=MILD):
    """A function that fits a panel on these weights, with nothing of them cached."""
    data = design.draw(0, (w, w))
    formula = "y ~ " + " + ".join(data.filter(like="x"))
    return lambda **options: fit(
        formula, data, sms.SpatialWeights(w.sparse, w.ids), **options
    )


def on_map(n, design=MILD):
    return on(delaunay(n).normalize("row"), design)


def compare(name, ours, baseline, at_most, repeats=3):
    seconds = [best_time(function, repeats) for function in (ours, baseline)]
    detail = "{:.3g} s and {:.3g} s".format(*seconds)
    report(name, seconds[0] / seconds[1], at_most=at_most, detail=detail)


def effects():
    for scaling in ("row", "spectral"):
        w = trade(800, scaling)
        res, dense = on(w)(), w.sparse.toarray()
        name = f"effects(10), 800 dense, {scaling} scaling, over eigvals"
        compare(name, partial(res.effects, 10), partial(linalg.eigvals, dense), 8, 1)
    res, dense = on_map(3100)(), delaunay(3100).sparse.toarray()
    compare(
        "effects(10, draws=1000), map of 3,100, over eigvalsh",
        lambda: res.effects(10, draws=1000, rng=0),
        lambda: linalg.eigvalsh(dense),
        3,
        1,
    )


def long_panels():
    run = on_map(300, MILD.but(periods=200))
    compare(
        "300 x 200, deviations over differences", partial(run, transform="fod"), run, 5
    )
    run = on_map(1000, MILD.but(periods=100))
    compare(
        "1,000 x 100, time effects over none", partial(run, time_effects=True), run, 6
    )


def hub():
    links = sparse.lil_array(delaunay(10_000).sparse)
    links[0, 1:] = links[1:, 0] = 1
    w = sms.SpatialWeights(links, range(10_000)).normalize("row")
    compare("10,000 units, a hub over none", on(w), on_map(10_000), 3)


def counterfactual_intervals():
    w = trade(800)
    res, cut = on(w)(moments="quadratic"), w.scale_links(range(100), 0.9)
    run = partial(res.get_counterfactual, cut, 10, draws=100, rng=0)
    seconds = best_time(run, 2)
    with mock.patch.object(Shortcut, "if_it_pays", return_value=None):
        each = best_time(run, 1)
    detail = f"{seconds:.3g} s and {each:.3g} s"
    name = "counterfactual draws, 800 dense, against a factorisation for each"
    report(name, each / seconds, at_least=2.5, detail=detail)


def lattice(shape):
    data, *weights = sms.datasets.simulate_dynamic_panel(shape, rng=0)

    def run(**options):
        w, m = (sms.SpatialWeights(v.sparse, v.ids) for v in weights)
        return fit("y ~ x1 + x2", data, w, error_weights=m, **options)

    return run


def largest_fit():
    return best_time(partial(lattice((250, 400)), moments="quadratic"), 1)


def growth():
    """Allow twice what the arithmetic needs: linear, or cubic in the units if dense."""
    wide = MILD.but(coefficients=(0.4, 0.3, -0.1, *[0.3] * 20), exog_sd=(1,) * 20)
    for name, base, options in (
        ("quadratic", MILD, {}),
        ("filled", MILD.but(holes=0.02), {"holes": "fill"}),
        ("common factors", MILD.but(periods=30), {"common_factors": True}),
    ):
        small = on_map(1000, base)
        for what, large in (
            ("units", on_map(10_000, base)),
            ("periods", on_map(1000, base.but(periods=10 * base.periods))),
            (
                "regressors",
                on_map(1000, wide.but(holes=base.holes, periods=base.periods)),
            ),
        ):
            runs = (
                partial(run, moments="quadratic", **options) for run in (large, small)
            )
            compare(f"{name}, ten times the {what}", *runs, 20, 1)
        runs = (
            partial(on(trade(n), base), moments="quadratic", **options)
            for n in (1500, 150)
        )
        compare(f"{name}, ten times the units, dense", *runs, 2000, 1)


def main(large=False):
    with quiet():
        effects()
        long_panels()
        hub()
        counterfactual_intervals()
    run = lattice((150, 167))
    compare(
        "N = 25,050, quadratic over linear", partial(run, moments="quadratic"), run, 4
    )
    if large:
        seconds, memory = in_new_process(largest_fit)
        name = "memory of a quadratic fit at N = 100,000"
        report(name, memory, at_most=2, unit=" GB", detail=f"{seconds:.1f} s")
        growth()


if __name__ == "__main__":
    main("--large" in sys.argv)
