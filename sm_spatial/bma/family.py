"""The standard family of candidate matrices."""

from collections.abc import Sequence
from typing import Any

from sm_spatial.tools.validation import as_tuple
from sm_spatial.weights.align import order_weights
from sm_spatial.weights.core import SpatialWeights


def weights_family(
    coords: Any,
    contiguity: Any,
    *,
    ids: Any = None,
    lonlat: bool = False,
    orders: Sequence[int] = (1, 2, 3, 4),
    neighbors: Sequence[int] = (4, 5, 6, 12),
    powers: Sequence[float] = (1, 2, 3, 4),
    bands: Sequence[float] = (400, 600, 800, 1000),
) -> dict[str, SpatialWeights]:
    """The 16 candidate matrices of Crespo Cuaresma and Feldkircher (2009).

    Parameters
    ----------
    coords : array, DataFrame or GeoSeries of points
        As in :meth:`SpatialWeights.knn`.
    contiguity : SpatialWeights or None
        First-order contiguity, matched to the coordinates by id if both have ids, and
        otherwise by row. None needs ``orders=()``.
    ids, lonlat
        As in :meth:`SpatialWeights.knn`.
    orders : sequence of int
        ``queen<p>`` links units within p steps of contiguity.
    neighbors : sequence of int
        ``knn<k>`` links the k nearest.
    powers : sequence of float
        ``decay<p>`` is distance to the power -p.
    bands : sequence of float
        ``band<d>`` links units within d: km with ``lonlat``, else the coordinates'
        units. The defaults are km, and suit European regions.

    Returns
    -------
    dict
        Row-standardised weights by name, for ``SpatialFilterBMA``.

    Examples
    --------
    >>> import numpy as np
    >>> import sm_spatial as sms
    >>> km = 3000 * np.random.default_rng(0).random((50, 2))
    >>> list(sms.weights_family(km, None, orders=(), neighbors=4, powers=2, bands=800))
    ['knn4', 'decay2', 'band800']
    """
    place = {"ids": ids, "lonlat": lonlat}
    family = {
        f"knn{k}": SpatialWeights.knn(coords, k, **place) for k in as_tuple(neighbors)
    }
    for power in as_tuple(powers):
        family[f"decay{power:g}"] = SpatialWeights.distance_decay(
            coords, power, **place
        )
    for reach in as_tuple(bands):
        band = SpatialWeights.distance_band(coords, reach, **place)
        if band.n_links in (0, band.n * (band.n - 1)):
            raise ValueError(
                f"a band of {reach:g} links {'all' if band.n_links else 'no'} units; give "
                "bands= in the units of the coordinates, or lonlat=True for degrees"
            )
        family[f"band{reach:g}"] = band
    if (contiguity is None) == bool(as_tuple(orders)):
        raise ValueError("give both contiguity and orders, or None and orders=()")
    if contiguity is not None:
        touching = SpatialWeights(contiguity)
        located = next(iter(family.values()), touching)
        if located._ids is not None:
            touching = order_weights(touching, located.ids, "contiguity weights")
        elif located.n != touching.n:
            raise ValueError(
                f"there are {located.n} coordinates and {touching.n} units in the contiguity"
            )
        else:
            if touching._ids is not None:  # This warns if the order is in doubt.
                order_weights(located, touching.ids, "coordinates' weights")
            family = {
                name: SpatialWeights(w, touching._ids) for name, w in family.items()
            }
        family = {
            f"queen{p}": touching.higher_order(p, cumulative=True)
            for p in as_tuple(orders)
        } | family
    return {name: w.normalize("row") for name, w in family.items()}
