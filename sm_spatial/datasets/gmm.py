"""Simulate a dynamic spatial panel."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.errors import ErrorFilter, ErrorKind
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import as_generator
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import check_choice, check_float, check_int
from sm_spatial.weights.core import SpatialWeights

_BURN_IN = 50


def simulate_dynamic_panel(
    shape: tuple[int, int] = (15, 17),
    n_periods: int = 10,
    *,
    gamma: float = 0.4,
    rho: float = 0.3,
    theta: float = -0.1,
    beta: Sequence[float] = (1.0, 0.5),
    errors: ErrorKind = "sma",
    error_rho: float = -0.4,
    sigma2_mu: float = 1.0,
    sigma2_v: float = 1.0,
    exog_sd: float | Sequence[float] = 1.0,
    rng: Seed = None,
) -> tuple[pd.DataFrame, SpatialWeights, SpatialWeights]:
    """Draw a panel from the model of :class:`~sm_spatial.DynamicSpatialGMM`.

    Units lie on a lattice, the constant is 1, and 50 start-up periods are dropped. Each
    regressor is predetermined: ``x = 0.6 L(x) + 0.25 L(v) + noise``.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns of the lattice.
    n_periods : int
        Periods kept.
    gamma, rho, theta : float
        Coefficients of the time lag, the spatial lag and the space-time lag.
    beta : sequence of float
        One coefficient for each regressor.
    errors : {"sma", "sar", "iid"}
        The errors' spatial process.
    error_rho, sigma2_mu, sigma2_v : float
        Its parameter, and the variances of the unit effects and of the shocks.
    exog_sd : float or sequence of float
        Standard deviation of the regressors' noise.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    data : DataFrame
        ``unit``, ``period``, ``y``, ``x1``, ``x2`` and so on.
    weights, error_weights : SpatialWeights
        Row-standardised rook and queen contiguity.
    """
    rows, columns = (check_int(side, "shape", 1) for side in shape)
    total = _BURN_IN + check_int(n_periods, "n_periods", 1)
    n = rows * columns
    require_memory(
        8.0 * n * (total * (len(beta) + 4) + n_periods * (2 * len(beta) + 6) + 200),
        f"a panel of {n:,} units and {n_periods:,} periods",
        "use a smaller shape or fewer n_periods",
    )
    points = np.indices((rows, columns)).reshape(2, n).T
    rook, queen = (
        SpatialWeights.distance_band(points, reach, ids=np.arange(n)).normalize("row")
        for reach in (1, 1.5)
    )
    dynamics = Dynamics(
        LagTerms(1, True, True), np.array([gamma, rho, theta]), rook._spectrum
    )
    if not (dynamics.is_stable and queen._spectrum.admits(error_rho)):
        raise ValueError(
            "gamma, rho, theta and error_rho must give a stable, admissible process"
        )
    spatial = ErrorFilter(
        check_choice(errors, "errors", ("sma", "sar", "iid")),
        queen._spectrum,
        error_rho,
    )
    sd_mu = np.sqrt(check_float(sigma2_mu, "sigma2_mu", 0, closed=True))
    sd_v = np.sqrt(check_float(sigma2_v, "sigma2_v", 0))

    generator = as_generator(rng)
    mu = sd_mu * generator.standard_normal(n)
    x = np.zeros((total + 1, n, len(beta)))
    v = np.zeros(n)
    drive = np.empty((total, n))
    for t in range(total):
        noise = np.asarray(exog_sd) * generator.standard_normal((n, len(beta)))
        x[t + 1] = 0.6 * x[t] + 0.25 * v[:, None] + noise
        v = sd_v * generator.standard_normal(n)
        drive[t] = 1 + x[t + 1] @ np.asarray(beta) + spatial.apply(mu + v)
    y = dynamics.path(np.zeros((1, n)), drive)

    unit, period = np.indices((n, n_periods)).reshape(2, -1)
    data = {"unit": unit, "period": period + 1, "y": y[_BURN_IN + period, unit]}
    data |= {f"x{k + 1}": x[_BURN_IN + 1 + period, unit, k] for k in range(len(beta))}
    return pd.DataFrame(data), rook, queen
