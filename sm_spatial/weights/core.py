"""The weights object."""

import os
from functools import cached_property
from pathlib import Path
from typing import IO, Any, ClassVar, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sm_spatial.inputs.frames import to_pandas
from sm_spatial.linalg.csr import (
    checked_csr,
    entry_rows,
    is_symmetric,
    row_sums,
    rows_sum_to_one,
)
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.labels import check_ids, match_ids, plain_labels
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.typing import IntArray
from sm_spatial.tools.validation import (
    as_tuple,
    check_bool,
    check_choice,
    check_float,
    check_int,
    list_some,
    show,
)
from sm_spatial.weights import builders, convert, doubts, shapes
from sm_spatial.weights.files.read import FileFormat, Options, read_file
from sm_spatial.weights.files.write import write_file


@saveable("SpatialWeights")
class SpatialWeights(Versioned):
    """An immutable weights matrix with an id for each unit.

    Row ``i`` holds the weights that unit ``i`` puts on its neighbours. Models match the
    units to their data by id, and use the weights as they are given.

    Parameters
    ----------
    obj : matrix-like
        A SciPy sparse matrix, an array, a square DataFrame labelled by id, a libpysal
        ``W`` or ``Graph``, a networkx graph, or a dict of each unit's neighbours. It is
        copied.
    ids : sequence, optional
        One label for each row, in order. These rename the units; to reorder units that
        already have ids, use :meth:`subset`.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> w = sms.SpatialWeights([[0, 1, 1], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
    >>> w.normalize("row")
    <SpatialWeights: 3 units, 4 links, row-standardised, asymmetric values on mutual links>
    """

    _stored: ClassVar[dict[str, str]] = {
        "matrix": "_matrix",
        "ids": "_ids",
        "ids_may_be_positions": "_ids_may_be_positions",
        "origin": "_origin",
        "match": "_match",
    }
    _matrix: sp.csr_array
    _ids: pd.Index | None
    # libpysal numbers the units 0..n-1 when it is given no ids.
    _ids_may_be_positions: bool
    # Without ids, rows that follow a "frame" are in an order that nobody chose; and ids
    # from numbered "columns" may be no ids at all.
    _origin: Literal["", "frame", "columns"] = ""
    # How a model lined them up with its data: by "position", or by id when "reordered".
    _match: Literal["", "position", "reordered"] = ""

    def __init__(self, obj: Any, ids: Any = None) -> None:
        if isinstance(obj, SpatialWeights):
            vars(self).update(_matrix=obj._matrix, _spectrum=obj._spectrum)
            own_ids, counted = obj._ids, obj._ids_may_be_positions
            origin = obj._origin
        else:
            obj = to_pandas(obj)
            matrix, own_ids = convert.unpack(obj)
            origin = "columns" if convert.has_only_numbered_columns(obj) else ""
            self._matrix = checked_csr(matrix, "the weights matrix")
            counted = convert.comes_from(obj, "libpysal") and (
                own_ids is not None and list(own_ids) == list(range(self.n))
            )
        self._ids_may_be_positions = counted and ids is None
        self._origin = origin if ids is None else ""
        labels = own_ids if ids is None else ids
        self._ids = None if labels is None else check_ids(labels, self.n)
        if self._ids is not None and ids is not None and own_ids is not None:
            doubts.warn_of_renaming(ids, self._ids, [own_ids])
        if isinstance(obj, pd.DataFrame):
            doubts.warn_of_margins(self._matrix, self.ids)
        bad = np.flatnonzero(~np.isfinite(self._matrix.data))
        if bad.size:
            row, col = entry_rows(self._matrix)[bad[0]], self._matrix.indices[bad[0]]
            raise ValueError(
                f"the weight from {show(self.ids[row])} to {show(self.ids[col])} is "
                f"{self._matrix.data[bad[0]]}; write 0 where there is no link"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            advice = {
                "transform": "to standardise the rows use weights.normalize('row')",
                "ids": "to rename the units use SpatialWeights(weights, ids=...)",
            }.get(name, "methods such as normalize return new weights")
            raise AttributeError(f"cannot set {name!r}: weights never change; {advice}")
        super().__setattr__(name, value)

    @classmethod
    def _built(cls, matrix: Any, ids: pd.Index | None, source: Any) -> "SpatialWeights":
        weights = cls(matrix, ids)
        if ids is None and isinstance(to_pandas(source), pd.DataFrame | pd.Series):
            weights._origin = "frame"
        return weights

    @classmethod
    def from_edges(
        cls,
        frame: pd.DataFrame,
        source: str = "source",
        target: str = "target",
        weight: str | Literal[False] | None = None,
        ids: Any = None,
        symmetric: bool = False,
    ) -> "SpatialWeights":
        """Build weights from an edge list.

        Parameters
        ----------
        frame : DataFrame
            One row a link. A row without a target names a unit without adding a link.
        source, target : str
            The columns with the unit (the matrix's row) and its neighbour.
        weight : str or False, optional
            The column of weights, such as trade flows. Otherwise every link weighs 1, and
            numbers that go unused warn unless this is False.
        ids : sequence, optional
            All units, in the order wanted. By default, sources as they appear and then
            the units that occur only as targets.
        symmetric : bool
            Add each link in the other direction too.

        Returns
        -------
        SpatialWeights
            A link listed twice counts once; two different weights for it are an error.

        Examples
        --------
        >>> import pandas as pd, sm_spatial as sms
        >>> flows = pd.DataFrame({"source": ["a", "b"], "target": ["b", "a"], "trade": [2, 3]})
        >>> float(sms.SpatialWeights.from_edges(flows, weight="trade").to_frame().loc["a", "b"])
        2.0
        """
        symmetric = check_bool(symmetric, "symmetric")
        column = None if weight is False else weight
        links = convert.edges_to_matrix(frame, source, target, column, ids, symmetric)
        if weight is None:
            doubts.warn_of_unused_values(to_pandas(frame), (source, target))
        return cls(*links)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str] | IO[Any],
        format: FileFormat | None = None,
        *,
        ids: Any = None,
        symmetric: bool = False,
        source: str | int | None = None,
        target: str | int | None = None,
        weight: str | int | Literal[False] | None = None,
        header: bool | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> "SpatialWeights":
        """Read weights from a file of GeoDa, Stata, MATLAB, R, ArcGIS or a spreadsheet.

        Ids stay text, with their leading zeros. Nothing is rescaled or made symmetric.
        What a file leaves open is an error that names the option to settle it.

        Parameters
        ----------
        path : str, Path or open file
            GAL, GWT, KWT, INLA, Matrix Market, Stata's text or .dta, .mat, .npy, .npz,
            .swm, .dbf, Parquet, or a matrix or edge list as CSV, .xlsx or .xls. It may be
            packed by gzip or zip.
        format : {"gal", "gwt", "stata", "matrix", "edges"}, optional
            By default told from the name and the content. "gal" covers INLA, and "gwt"
            covers KWT.
        ids : sequence, optional
            All units, in the order wanted: this adds the islands that a list of links
            omits, and labels a matrix that has no ids.
        symmetric : bool
            For a list of links, add each in the other direction too.
        source, target, weight : str or int, optional
            An edge list's columns, by name or position. In any format ``weight=False`` gives
            binary links. ``weight=2`` says that a GWT file's values are meant as weights.
            With ``source`` given, a blank source repeats the one above.
        header : bool, optional
            Whether a table's first row holds names.
        decimal : {".", ","}, optional
            The decimal mark.
        encoding : str, optional
            A legacy code page, such as "cp1252". UTF-8 and UTF-16 are recognised.
        sheet : str or int, optional
            The sheet of a workbook that has several.

        Returns
        -------
        SpatialWeights
        """
        options = Options(
            format,
            ids,
            symmetric,
            source,
            target,
            weight,
            header,
            decimal,
            encoding,
            sheet,
        )
        return read_file(path, options, cls)

    def write(
        self, path: str | os.PathLike[str], format: FileFormat | None = None
    ) -> None:
        """Write a text file that :meth:`read` gives back exactly, with the ids as text.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        format : {"gal", "gwt", "stata", "matrix", "edges"}, optional
            By default from the name: .gal, .gwt, .txt (Stata) or .csv (an edge list).
        """
        write_file(Path(path), format, self._matrix, self.ids)

    @classmethod
    def knn(
        cls, coords: Any, k: int, *, ids: Any = None, lonlat: bool = False
    ) -> "SpatialWeights":
        """Link each unit to its ``k`` nearest neighbours, with weight 1.

        Parameters
        ----------
        coords : array, DataFrame or GeoSeries of points
            Two columns: x and y, or longitude and latitude. Columns called lat or
            latitude, and lon, long, lng or longitude, are taken by name.
        k : int
            Neighbours for each unit. A tie for the last place warns.
        ids : sequence or str, optional
            The name of the column of ids, or labels in the order of the rows; by default
            the frame's index.
        lonlat : bool
            Whether the coordinates are degrees on the globe.

        Returns
        -------
        SpatialWeights
            Asymmetric in general.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> sms.SpatialWeights.knn([[0, 0], [1, 0], [3, 0]], 1).sparse.indices.tolist()
        [1, 0, 1]
        """
        points = builders.Points(coords, ids, lonlat)
        return cls._built(points.nearest(k), points.ids, coords)

    @classmethod
    def distance_band(
        cls, coords: Any, threshold: float, *, ids: Any = None, lonlat: bool = False
    ) -> "SpatialWeights":
        """Link units that are at most ``threshold`` apart, with weight 1.

        Parameters
        ----------
        coords : array, DataFrame or GeoSeries of points
            As in :meth:`knn`.
        threshold : float
            In the coordinates' units, or great-circle km with ``lonlat``.
        ids, lonlat
            As in :meth:`knn`.

        Returns
        -------
        SpatialWeights
        """
        points = builders.Points(coords, ids, lonlat)
        return cls._built(points.within(threshold), points.ids, coords)

    @classmethod
    def distance_decay(
        cls,
        coords: Any,
        power: float,
        *,
        threshold: float | None = None,
        ids: Any = None,
        lonlat: bool = False,
    ) -> "SpatialWeights":
        """Weigh each pair of units by ``distance ** -power``.

        Parameters
        ----------
        coords : array, DataFrame or GeoSeries of points
            As in :meth:`knn`.
        power : float
            Positive: 2 gives inverse squared distance.
        threshold : float, optional
            Leave out pairs that are further apart. Without it the matrix is dense.
        ids, lonlat
            As in :meth:`knn`; with ``lonlat``, distances are great-circle km.

        Returns
        -------
        SpatialWeights
        """
        points = builders.Points(coords, ids, lonlat)
        return cls._built(points.decaying(power, threshold), points.ids, coords)

    @classmethod
    def contiguity(
        cls,
        geodataframe: Any,
        kind: Literal["queen", "rook"] = "queen",
        *,
        ids: Any = None,
        snap: float | None = None,
    ) -> "SpatialWeights":
        """Link polygons that touch, with weight 1. Needs the ``geo`` extra.

        Parameters
        ----------
        geodataframe : GeoDataFrame
            One polygon a unit.
        kind : {"queen", "rook"}
            Whether a shared vertex is enough, or a shared edge is needed.
        ids : sequence or str, optional
            As in :meth:`knn`.
        snap : float, optional
            Also link shapes that share no vertex but lie within this distance, in the
            shapes' units; 0 links all that touch or overlap. For rook contiguity they
            must run that close for over three times the distance.

        Returns
        -------
        SpatialWeights
        """
        matrix, labels = shapes.touching(geodataframe, kind, ids, snap)
        return cls._built(matrix, labels, geodataframe)

    @property
    def n(self) -> int:
        """Number of units."""
        return int(self._matrix.shape[0])

    def __len__(self) -> int:
        return self.n

    @property
    def ids(self) -> pd.Index:
        """The units, in the order of the rows; positions if no ids were given."""
        return pd.RangeIndex(self.n) if self._ids is None else self._ids.copy(deep=True)

    @property
    def sparse(self) -> sp.csr_array:
        """A copy of the matrix, as a SciPy CSR array."""
        return self._matrix.copy()

    @property
    def n_links(self) -> int:
        """Number of non-zero cells; a mutual link counts twice."""
        return int(self._matrix.nnz)

    @property
    def islands(self) -> list[Any]:
        """The ids whose row is all zero."""
        return self.ids[np.diff(self._matrix.indptr) == 0].tolist()

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose, to rounding."""
        return is_symmetric(self._matrix)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._matrix)

    @property
    def spectral_radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return self._spectrum.radius

    @property
    def _is_row_standardized(self) -> bool:
        return rows_sum_to_one(self._matrix)

    @property
    def scaling(self) -> str:
        """How the weights are scaled, in the words that summaries use."""
        if self._is_row_standardized:
            return "row-standardised"
        if (self._matrix.data == 1).all():
            return "binary"
        return f"spectral radius {self.spectral_radius:.4g}"

    def _derive(self, matrix: Any, rows: IntArray | None = None) -> "SpatialWeights":
        derived = SpatialWeights(matrix, self._ids if rows is None else self.ids[rows])
        derived._ids_may_be_positions = self._ids_may_be_positions and rows is None
        derived._origin = self._origin if rows is None else ""
        return derived

    def normalize(self, method: Literal["row", "spectral"] = "row") -> "SpatialWeights":
        """Rescale the weights.

        Parameters
        ----------
        method : {"row", "spectral"}
            Divide each row by its sum (an island's row stays zero), or the whole matrix
            by its spectral radius, which keeps symmetry and relative sizes.

        Returns
        -------
        SpatialWeights
        """
        matrix = self.sparse
        if check_choice(method, "method", ("row", "spectral")) == "spectral":
            if self.spectral_radius == 0:
                raise ValueError(
                    "the spectral radius is 0, as no chain of links returns to its start; "
                    "if each link is listed once, build the weights with symmetric=True"
                )
            return self._derive(matrix / self.spectral_radius)
        rows = entry_rows(matrix)
        sums = row_sums(matrix)[rows]
        if (sums <= 0).any():
            units = self.ids[np.unique(rows[sums <= 0])]
            raise units_error(
                f"the weights of {list_some(units)} do not have a positive sum", units
            )
        matrix.data /= sums
        return self._derive(matrix)

    def higher_order(self, k: int, *, cumulative: bool = False) -> "SpatialWeights":
        """Link units whose shortest path has ``k`` steps, with weight 1.

        Parameters
        ----------
        k : int
            The order: 2 gives the neighbours' neighbours.
        cumulative : bool
            Keep the lower orders too.

        Returns
        -------
        SpatialWeights
        """
        step = (self._matrix != 0).astype(float)
        identity = sp.eye_array(self.n, format="csr")
        reached = ring = identity
        for _ in range(check_int(k, "k", 1)):
            most = min(float((ring @ row_sums(step)).sum()), float(self.n) ** 2)
            require_memory(40.0 * most, f"finding neighbours of order {k}")
            ring = ((ring @ step != 0) > (reached != 0)).astype(float)
            reached = reached + ring
            if ring.nnz == 0:
                break
        return self._derive(
            reached - identity if check_bool(cumulative, "cumulative") else ring
        )

    def subset(self, ids: Any) -> "SpatialWeights":
        """Keep some units, and the links among them. Nothing is rescaled.

        Parameters
        ----------
        ids : sequence
            The units to keep, in the order wanted. A panel's id column will do.

        Returns
        -------
        SpatialWeights
        """
        rows = self._find(ids, "the subset")
        return self._derive(self._matrix[rows][:, rows], rows)

    def scale_links(self, group: Any, factor: float) -> "SpatialWeights":
        """Multiply the links between a group and all other units, in both directions.

        The result is not normalised again: that would undo part or all of the change.

        Parameters
        ----------
        group : sequence
            Ids. Links inside the group stay as they are.
        factor : float
            0.9 weakens the links by 10%; 0 cuts them.

        Returns
        -------
        SpatialWeights
        """
        inside = np.zeros(self.n, dtype=bool)
        inside[self._find(group, "the group")] = True
        matrix = self.sparse
        crossing = inside[entry_rows(matrix)] != inside[matrix.indices]
        matrix.data[crossing] *= check_float(factor, "factor", 0, closed=True)
        return self._derive(matrix)

    def _find(self, ids: Any, name: str) -> IntArray:
        wanted = plain_labels(as_tuple(ids)).unique()
        if len(wanted) == 0 or wanted.dtype == bool:
            raise ValueError(f"{name} must list at least one id, and cannot be a mask")
        return match_ids(wanted, self.ids, name, "the weights")

    def without_self_links(self) -> "SpatialWeights":
        """Set the diagonal to zero, as the models need. Kernel weights have one."""
        matrix = self.sparse
        matrix.data[entry_rows(matrix) == matrix.indices] = 0
        return self._derive(matrix)

    def to_frame(self) -> pd.DataFrame:
        """The dense matrix, labelled by id."""
        require_memory(
            8.0 * self.n**2, f"a dense matrix of {self.n:,} units", "use .sparse"
        )
        return pd.DataFrame(self._matrix.toarray(), index=self.ids, columns=self.ids)

    def to_edges(self) -> pd.DataFrame:
        """The links, in the columns ``source``, ``target`` and ``weight``."""
        ids, matrix = self.ids, self._matrix
        ends = {"source": ids[entry_rows(matrix)], "target": ids[matrix.indices]}
        return pd.DataFrame(ends | {"weight": matrix.data.copy()})

    def __repr__(self) -> str:
        linked = self._matrix != 0
        one_way = (linked > linked.T).nnz
        facts = [f"{self.n} units", f"{self.n_links} links"]
        # Only the scalings that need no eigenvalue: a repr must be quick.
        if self._is_row_standardized or (self._matrix.data == 1).all():
            facts.append(self.scaling)
        if one_way:
            facts.append(f"asymmetric ({one_way} one-way links)")
        else:
            facts.append(
                "symmetric"
                if self.is_symmetric
                else "asymmetric values on mutual links"
            )
        counts = {
            "islands": len(self.islands),
            "self-links": np.count_nonzero(self._matrix.diagonal()),
        }
        facts += [f"{count} {name}" for name, count in counts.items() if count]
        if self._ids is None:
            facts.append("no ids")
        return f"<SpatialWeights: {', '.join(facts)}>"
