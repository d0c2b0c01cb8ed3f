"""Simulate a continuous-time panel with spatial errors."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Form
from sm_spatial.continuous.core.smoother import draw_responses
from sm_spatial.continuous.spec import read_values
from sm_spatial.datasets.maps import delaunay_links
from sm_spatial.tools.parallel import as_generator
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import check_choice, check_int
from sm_spatial.weights.core import SpatialWeights

# Table 1 of Oud, Folmer, Patuelli and Nijkamp, for Models I and II. The diffusion is GG'
# of the printed G. The printed variances of the random intercept, 0.679 and 0.439, give no
# valid covariance matrix, and are raised.
_TABLE = {
    "drift.y1.y1": (-1.664, -0.594),
    "drift.y1.y2": (-0.009, 0.013),
    "drift.y2.y1": (-0.252, -0.498),
    "drift.y2.y2": (-1.363, -1.168),
    "intercept.y1": (0.633, 0.463),
    "intercept.y2": (-0.136, -0.101),
    "input.y1.u1": (0.016, 0.005),
    "input.y1.u2": (0.047, 0.021),
    "input.y2.u1": (0.001, 0.017),
    "input.y2.u2": (0.033, 0.014),
    "diffusion.y1.y1": (1.316**2, 0.156**2),
    "diffusion.y1.y2": (1.316 * -0.010, 0.156 * -0.059),
    "diffusion.y2.y2": (1.196**2 + 0.010**2, 1 + 0.059**2),
    "initial_mean.y1": (-0.656, -0.647),
    "initial_mean.y2": (-0.146, -0.148),
    "initial_input.y1.u1": (0.030, 0.010),
    "initial_input.y1.u2": (-0.057, -0.049),
    "initial_input.y2.u1": (0.021, -0.018),
    "initial_input.y2.u2": (0.029, 0.027),
    "initial_cov.y1.y1": (0.419, 0.052),
    "initial_cov.y1.y2": (-0.014, 0.015),
    "initial_cov.y2.y2": (1.270, 1.202),
    "random_cov.y2.y2": (0.817, 0.818),
    "random_initial_cov.y2.y1": (-0.085, -0.091),
    "random_initial_cov.y2.y2": (0.940, 0.792),
    "error_var.y1": (0.0, 0.422),
    "error_var.y2": (0.0, 0.081),
    "rho": (0.375, 0.378),
}
_FORM = Form(
    variables=["y1", "y2"],
    states=["y1", "y2"],
    inputs=["u1", "u2"],
    state_of=[0, 1],
    markers=[0, 1],
    noisy=[0, 1],
    random=[1],
    initial_inputs=[0, 1],
    initial="free",
    has_intercept=True,
    has_rho=True,
)


def _random_map(size: int, generator: np.random.Generator) -> SpatialWeights:
    """Delaunay neighbours, each link divided by the root of its two ends' degrees."""
    links = delaunay_links(generator.random((size, 2)))
    scale = sparse.diags_array(links.sum(axis=1) ** -0.5)
    return SpatialWeights(scale @ links @ scale, ids=np.arange(size))


def simulate_continuous_panel(
    units: Any = 439,
    times: Sequence[float] = (0, 1, 2, 3),
    *,
    model: Literal["I", "II"] = "I",
    params: Mapping[str, float] | None = None,
    rng: Seed = None,
) -> tuple[pd.DataFrame, SpatialWeights]:
    """Draw a panel from the estimates of Oud, Folmer, Patuelli and Nijkamp.

    There are two states, two standard normal inputs and a random intercept for ``y2``.

    Parameters
    ----------
    units : int or SpatialWeights
        The weights, or a number of units for a random map with symmetric weights.
    times : sequence of float
        The waves, in increasing order.
    model : {"I", "II"}
        Model II has measurement error in both variables.
    params : mapping, optional
        Other values, under the names that :class:`~sm_spatial.CTStateSpace` uses.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    data : DataFrame
        ``unit``, ``time``, ``y1``, ``y2``, ``u1`` and ``u2``. The true parameters are in
        ``data.attrs["params"]``.
    weights : SpatialWeights
    """
    column = ("I", "II").index(check_choice(model, "model", ("I", "II")))
    values = read_values(_FORM, params, "params")
    values = np.where(
        np.isnan(values), [_TABLE[n][column] for n in _FORM.names], values
    )
    system = _FORM.system(values)
    waves = np.asarray(times)
    if not (waves.ndim == 1 and waves.size and (np.diff(waves) > 0).all()):
        raise ValueError(f"times must be increasing numbers; got {times!r}")
    for cov in (system.diffusion, system.initial_cov):
        if np.linalg.eigvalsh(cov)[0] < -1e-12 * cov.max():
            raise ValueError(
                "params give a covariance matrix with a negative eigenvalue"
            )
    generator = as_generator(rng)
    if np.isscalar(units):
        weights = _random_map(check_int(units, "units", 3), generator)
    else:
        weights = SpatialWeights(units)
    if not weights._spectrum.admits(system.rho):
        raise ValueError(f"rho = {system.rho:g} is outside the weights' interval")

    unit, wave = np.indices((weights.n, len(waves))).reshape(2, -1)
    inputs = generator.standard_normal((len(unit), 2))
    rows = Observations(
        unit,
        waves[wave].astype(float),
        np.full((len(unit), 2), np.nan),
        np.column_stack([np.ones(len(unit)), inputs]),
    )
    responses = draw_responses(1, generator, system, rows, weights._spectrum)[0]
    data = pd.DataFrame({"unit": weights.ids[unit], "time": waves[wave]})
    data[["y1", "y2", "u1", "u2"]] = np.hstack([responses, inputs])
    data.attrs["params"] = dict(zip(_FORM.names, values.tolist(), strict=True))
    return data, weights
