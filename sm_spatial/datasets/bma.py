"""The simulation of Crespo Cuaresma and Feldkircher (2009), on a random map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sm_spatial.datasets.maps import delaunay_links
from sm_spatial.tools.parallel import spawn_seeds
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import check_float, check_int, check_names
from sm_spatial.weights.core import SpatialWeights


def simulate_spatial_bma(
    true_weights: str | Mapping[str, float] = "queen",
    n_units: int = 255,
    n_regressors: int = 10,
    rho: float = 0.6,
    *,
    coords: Any = None,
    rng: Seed = None,
) -> tuple[pd.DataFrame, dict[str, SpatialWeights]]:
    """Draw ``y = (I - rho W)^-1 (1.5 x1 + 2 x4 - 0.5 x10 + 0.5 e)``, x and e N(0, 1).

    Parameters
    ----------
    true_weights : str or mapping
        W: "queen", "knn" or "band", or their shares in a mixture.
    n_units, n_regressors : int
        At least 10 each.
    rho : float
        The spatial lag, between -1 and 1.
    coords : array, optional
        ``n_units`` points in the unit square, to keep one map over many draws.
    rng : int or Generator, optional

    Returns
    -------
    data : DataFrame
        ``y`` and ``x1``, ``x2``, ..., indexed by unit.
    weights : dict
        Row-standardised: "queen" (Delaunay neighbours), "knn" (the 4 nearest) and "band"
        (within 0.2 at 255 units, and as many neighbours at other sizes).

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, weights = sms.datasets.simulate_spatial_bma(rng=0)
    >>> data.shape, list(weights)
    ((255, 11), ['queen', 'knn', 'band'])
    """
    n = check_int(n_units, "n_units", 10)
    k = check_int(n_regressors, "n_regressors", 10)
    rho = check_float(rho, "rho", -1, 1)
    generator = np.random.default_rng(spawn_seeds(rng, 1)[0])
    points = generator.random((n, 2)) if coords is None else np.asarray(coords, float)
    if points.shape != (n, 2):
        raise ValueError(f"coords must have the shape ({n}, 2); got {points.shape}")
    weights = {
        "queen": SpatialWeights(delaunay_links(points)),
        "knn": SpatialWeights.knn(points, 4),
        "band": SpatialWeights.distance_band(points, 0.2 * np.sqrt(255 / n)),
    }
    weights = {
        name: SpatialWeights(w, range(n)).normalize("row")
        for name, w in weights.items()
    }
    shares = (
        {true_weights: 1.0} if isinstance(true_weights, str) else dict(true_weights)
    )
    check_names(shares, "true_weights", weights)
    if not np.isclose(
        sum(check_float(s, "a share", 0, closed=True) for s in shares.values()), 1
    ):
        raise ValueError("the shares in true_weights must sum to 1")
    lag = sum(share * weights[name].sparse for name, share in shares.items())
    x = generator.standard_normal((n, k))
    signal = x[:, [0, 3, 9]] @ [1.5, 2, -0.5] + 0.5 * generator.standard_normal(n)
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(k)])
    data.insert(
        0, "y", spsolve(sparse.csc_array(sparse.eye_array(n) - rho * lag), signal)
    )
    return data.rename_axis("unit"), weights
