"""Weights matrices from coordinates.

On a sphere of radius R, points whose chord is c lie 2 R asin(c / (2 R)) apart.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sm_spatial.inputs.frames import find_column, to_pandas
from sm_spatial.tools.exceptions import WeightsWarning, units_error, warn
from sm_spatial.tools.labels import check_ids
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import (
    LARGEST,
    check_bool,
    check_float,
    check_int,
    list_some,
    show,
)
from sm_spatial.weights.convert import comes_from
from sm_spatial.weights.doubts import warn_of_renaming

EARTH_RADIUS_KM = 6371.0088
_LONGITUDE = re.compile(r"(?i)(.*[\W_])?(lon|long|lng|longitude)([\W_].*)?")
_LATITUDE = re.compile(r"(?i)(.*[\W_])?(lat|latitude)([\W_].*)?")


def _labels_of(data: pd.DataFrame | pd.Series) -> list[Any]:
    """The levels of an index, and the columns, that could hold ids."""
    columns = [column for _, column in pd.DataFrame(data).items()]
    levels = [data.index.get_level_values(i) for i in range(data.index.nlevels)]
    return [labels for labels in levels + columns if labels.dtype.name != "geometry"]


def frame_ids(data: Any, ids: Any) -> pd.Index | None:
    """Ids as given, from a named column, or from an index that is more than a count."""
    if isinstance(ids, str):
        column = find_column(data, ids) if isinstance(data, pd.DataFrame) else None
        if column is None:
            raise ValueError(f"ids={ids!r} is not a column")
        ids = column
    elif ids is None and isinstance(data, pd.DataFrame | pd.Series):
        counted = isinstance(data.index, pd.RangeIndex) and data.index.equals(
            pd.RangeIndex(len(data))
        )
        ids = None if counted else data.index
    elif isinstance(data, pd.DataFrame | pd.Series):
        warn_of_renaming(ids, check_ids(ids, len(data)), _labels_of(data), data.index)
    return None if ids is None else check_ids(ids, len(data))


class Points:
    """Locations. Longitude and latitude go on a sphere, where chords rank as arcs do."""

    def __init__(self, coords: Any, ids: Any, lonlat: bool) -> None:
        self.lonlat = check_bool(lonlat, "lonlat")
        coords = to_pandas(coords)
        self.ids = frame_ids(coords, ids)
        self.unit = "km" if lonlat else "the coordinates' units"
        if comes_from(coords, "geopandas"):
            coords = self._from_geometry(coords.geometry)
        elif isinstance(ids, str):
            coords = coords.drop(columns=ids, errors="ignore")
        if isinstance(coords, pd.DataFrame):
            coords = self._by_name(coords)
        try:
            points = np.array(coords, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"coords must hold numbers: {error}") from error
        if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
            raise ValueError(
                f"coords must have two columns and several rows; got {points.shape}"
            )
        self.size = len(points)
        self.labels = pd.RangeIndex(self.size) if self.ids is None else self.ids
        bad = ~(np.abs(points) < LARGEST).all(axis=1)
        if bad.any():
            raise units_error(
                "coordinates are missing, or are a no-data code, for "
                f"{list_some(self.labels[bad])}",
                self.labels[bad],
            )
        self.points = self._on_sphere(points) if lonlat else points

    def _by_name(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put longitude before latitude, where the columns' names tell them apart."""
        lon, lat = (
            [j for j, name in enumerate(frame) if pattern.fullmatch(str(name).strip())]
            for pattern in (_LONGITUDE, _LATITUDE)
        )
        if len(lon) > 1 or len(lat) > 1 or not lon + lat:
            return frame
        if not self.lonlat:
            warn(
                WeightsWarning,
                f"{list_some(frame.columns[lon + lat])} look like degrees, and distances "
                "were taken in a plane; pass lonlat=True for great-circle km, or rename "
                "the columns if they are projected",
            )
        if frame.shape[1] != 2:
            return frame.iloc[:, lon + lat] if lon and lat else frame
        swapped = self.lonlat and (lat == [0] or lon == [1])
        return frame.iloc[:, ::-1] if swapped else frame

    def _from_geometry(self, shapes: Any) -> FloatArray:
        if not (shapes.geom_type == "Point").all():
            raise ValueError("coords must be points; pass the shapes' centroid")
        if shapes.crs is not None and shapes.crs.is_geographic != self.lonlat:
            raise ValueError(
                f"the points are in {shapes.crs.name}; pass lonlat={not self.lonlat}"
            )
        if shapes.crs is not None and not self.lonlat:
            self.unit = f"{shapes.crs.axis_info[0].unit_name}s"
        return np.column_stack([shapes.x, shapes.y])

    def _on_sphere(self, degrees: FloatArray) -> FloatArray:
        bad = (np.abs(degrees) > [360, 90]).any(axis=1)
        if bad.any():
            raise ValueError(
                f"lonlat=True needs longitude, then latitude, in degrees; "
                f"{show(self.labels[bad][0])} is at {degrees[bad][0].tolist()}"
            )
        lon, lat = np.radians(degrees).T
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return EARTH_RADIUS_KM * np.column_stack(unit)

    def _distance(self, chord: FloatArray) -> FloatArray:
        if not self.lonlat:
            return chord
        return (
            2
            * EARTH_RADIUS_KM
            * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))
        )

    def nearest(self, k: int) -> sparse.coo_array:
        """Link each point to its k nearest. Ties go by coordinates, not by row order."""
        if check_int(k, "k", 1) >= self.size:
            raise ValueError(
                f"k must be below the number of units, {self.size}; got {k}"
            )
        require_memory(
            48.0 * self.size * k, f"finding {k:,} neighbours for {self.size:,} units"
        )
        order = np.lexsort((self.labels.map(str).argsort().argsort(), *self.points.T))
        points = self.points[order]
        distances, found = KDTree(points).query(points, min(k + 2, self.size))
        # Among coincident points, a point need not be its own first neighbour.
        others_first = np.argsort(
            found == np.arange(self.size)[:, None], axis=1, kind="stable"
        )
        distances, found = (
            np.take_along_axis(a, others_first[:, :-1], 1) for a in (distances, found)
        )
        if found.shape[1] > k:
            tied = np.isclose(distances[:, k - 1], distances[:, k], rtol=1e-12, atol=0)
            if tied.any():
                warn(
                    WeightsWarning,
                    f"neighbour {k} is a tie for {list_some(self.labels[order[tied]], 5)}; "
                    "one of the equally near units was taken",
                )
        cells = (np.repeat(order, k), order[found[:, :k]].ravel())
        return sparse.coo_array(
            (np.ones(self.size * k), cells), shape=(self.size, self.size)
        )

    def within(self, threshold: float) -> sparse.coo_array:
        """Link points that are at most ``threshold`` apart."""
        reach = check_float(threshold, "threshold", 0)
        if self.lonlat:
            reach = (
                2
                * EARTH_RADIUS_KM
                * np.sin(min(reach / (2 * EARTH_RADIUS_KM), np.pi / 2))
            )
        # A lattice's neighbours lie at exactly the threshold, give or take rounding.
        reach *= 1 + 1e-12
        tree = KDTree(self.points)
        links = tree.count_neighbors(tree, reach)
        require_memory(
            48.0 * links, f"a distance band with {links:,} links", "lower the threshold"
        )
        pairs = tree.query_pairs(reach, output_type="ndarray")
        if not len(pairs):
            warn(
                WeightsWarning,
                f"there is no link: no two units are within {threshold:g}, which counts in "
                f"{self.unit}; raise the threshold",
            )
        cells = (pairs.ravel(), pairs[:, ::-1].ravel())
        return sparse.coo_array(
            (np.ones(pairs.size), cells), shape=(self.size, self.size)
        )

    def decaying(self, power: float, threshold: float | None) -> Any:
        """Weigh links by distance to the power ``-power``."""
        power = check_float(power, "power", 0)
        if threshold is None:
            require_memory(
                48.0 * self.size**2,
                f"distance decay among {self.size:,} units",
                "pass a threshold",
            )
            chords = cdist(self.points, self.points)
            np.fill_diagonal(chords, np.nan)
            self._refuse_coincident(*np.nonzero(chords == 0))
            return np.nan_to_num(
                self._distance(chords) ** -power, nan=0.0, posinf=np.inf
            )
        band = self.within(threshold)
        chords = np.linalg.norm(self.points[band.row] - self.points[band.col], axis=1)
        self._refuse_coincident(band.row[chords == 0], band.col[chords == 0])
        band.data = self._distance(chords) ** -power
        return band

    def _refuse_coincident(self, rows: Any, cols: Any) -> None:
        if len(rows):
            first, second = self.labels[rows[0]], self.labels[cols[0]]
            raise ValueError(
                f"{show(first)} and {show(second)} are at the same place, so their "
                "weight is infinite"
            )
