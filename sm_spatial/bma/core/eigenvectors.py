"""Moran eigenvectors, and the search of Tiefelsdorf and Griffith (2007) among them.

Let C be the symmetrised weights, scaled to sum to N (``links``), and M project out the
regressors (``basis``). The candidates are the eigenvectors of MCM. For residuals r with ``df``
degrees of freedom, Moran's I is ``cross`` / ``rss`` = r'Cr / r'r. With ``trace`` and ``squares``
the sums of the unused eigenvalues and of their squares,

    E[I] = trace / df,        Var[I] = 2 (df squares - trace^2) / (df^2 (df + 2)).

A vector v with the eigenvalue l lowers ``rss`` by ``gain`` = (v'r)^2, ``cross`` by l gain,
``trace`` by l and ``squares`` by l^2. So one step scores all candidates in O(N).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, eigsh

from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray

DENSE_LIMIT = 3000
N_LEADING = 200
_SMALLEST_EIGENVALUE = 1e-4
_TIE = 1e-9


@saveable("bma.selection")
@dataclass(frozen=True, eq=False)
class Selection:
    """The path of one search.

    Attributes
    ----------
    ranks, eigenvalues, steps : ndarray
        For each chosen vector: its place by decreasing eigenvalue, from 1 (from -1 at the
        other end, if only that end was computed), its eigenvalue, and its step.
    path : ndarray
        Moran's I, its z and R-squared, before the first step and after each.
    stopped_by : str
        "tolerance", "alpha", "growth" or "exhausted".
    n_leading : int or None
        How many eigenvectors were computed, if not all.
    """

    ranks: IntArray
    eigenvalues: FloatArray
    steps: IntArray
    path: FloatArray
    stopped_by: str
    n_leading: int | None


def _z_score(moran: Any, trace: Any, squares: Any, df: Any) -> Any:
    """Standardise by the exact moments. A statistic that cannot vary is at its mean."""
    variance = 2 * (df * squares - trace**2) / (df**2 * (df + 2))
    varies = variance > 1e-13 / df
    return np.where(
        varies, (moran - trace / df) / np.sqrt(np.where(varies, variance, 1)), 0
    )


def _leading(
    links: Any, basis: FloatArray, sign: int, count: int
) -> tuple[FloatArray, FloatArray]:
    """Eigenpairs from one end of the spectrum, with no repeated eigenvalue split."""
    n = len(basis)
    rng = np.random.default_rng(0)

    def solve(removed: FloatArray, k: int) -> tuple[FloatArray, FloatArray]:
        def apply(x: FloatArray) -> FloatArray:
            lag = sign * (links @ (x - removed @ (removed.T @ x)))
            # Adding x shifts the spectrum by 1: the relative tolerance fails near 0.
            return x + lag - removed @ (removed.T @ lag)

        operator = LinearOperator((n, n), apply, dtype=float)
        start = rng.standard_normal(n)
        width = min(n, max(2 * k + 1, 60))
        values, vectors = eigsh(operator, k, which="LA", v0=start, ncv=width, tol=1e-13)
        return values - 1, vectors

    require_memory(
        48.0 * n * count, f"{count} eigenvectors of {n:,} units", "lower n_leading"
    )
    values, vectors = solve(basis, count)
    # Lanczos can miss copies of a repeated eigenvalue: look at what it left behind.
    while True:
        # Vectors of the eigenvalue 0 overlap the basis, and would spoil the projection.
        useful = vectors[:, values > _SMALLEST_EIGENVALUE]
        beyond, vector = solve(np.hstack([basis, useful]), 1)
        weakest = values.argmin()
        if beyond[0] <= max(values[weakest] + _TIE, _SMALLEST_EIGENVALUE):
            break
        values[weakest] = beyond[0]
        vectors[:, weakest] = vector[:, 0]
    order = np.argsort(-sign * values)
    order = order[values[order] > beyond[0] + _TIE]
    return sign * values[order], vectors[:, order]


class Eigenbasis:
    """All of the search that does not depend on the response, kept for the next one."""

    def __init__(self, design: FloatArray, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.scale = len(design) / matrix.sum()
        self.basis = np.linalg.qr(design)[0]
        links = self._links()
        self.lagged = links @ self.basis
        inner = self.basis.T @ self.lagged
        self.trace = -np.trace(inner)
        self.squares = (
            (links.data**2).sum() - 2 * (self.lagged**2).sum() + (inner**2).sum()
        )
        self._known: dict[tuple[int, int | None], tuple[Any, ...]] = {}

    def _links(self) -> sparse.csr_array:
        return (self.matrix + self.matrix.T) * (self.scale / 2)

    def serves(self, matrix: sparse.csr_array) -> bool:
        """Whether it was built from an equal matrix."""
        return matrix is self.matrix or all(
            np.array_equal(getattr(matrix, part), getattr(self.matrix, part))
            for part in ("indptr", "indices", "data")
        )

    def one_side(
        self, sign: int, count: int | None
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """Falling eigenvalues of one sign, their vectors and ranks: ``count``, or all."""
        if (sign, count) not in self._known:
            if count is None:
                values, vectors = self._all()
            else:
                values, vectors = _leading(self._links(), self.basis, sign, count)
            ranks = np.arange(len(values)) + (-len(values) if count and sign < 0 else 1)
            side = sign * values > _SMALLEST_EIGENVALUE / 2
            self._known = {(sign, count): (values[side], vectors[:, side], ranks[side])}
        return self._known[sign, count]

    def _all(self) -> tuple[FloatArray, FloatArray]:
        basis = self.basis
        lagged = self.lagged
        n = len(self.basis)
        require_memory(
            40.0 * n * n, f"all eigenvectors of {n:,} units", "lower n_leading"
        )
        half = basis @ (lagged - basis @ (basis.T @ lagged) / 2).T
        values, vectors = linalg.eigh(
            self._links().toarray() - half - half.T, driver="evd", overwrite_a=True
        )
        return values[::-1], vectors[:, ::-1]


def select_vectors(
    y: FloatArray,
    eigenbasis: Eigenbasis,
    tolerance: float,
    alpha: float | None = None,
    exact: bool = True,
    n_leading: int | None = None,
) -> tuple[FloatArray, Selection]:
    """Add eigenvectors to a regression until its residuals have no Moran correlation.

    The vectors of a repeated eigenvalue enter together: only their span is defined.
    """
    n = len(y)
    basis = eigenbasis.basis
    resid = y - basis @ (basis.T @ y)
    total = ((y - y.mean()) ** 2).sum()
    rss = resid @ resid
    df = n - basis.shape[1]
    if rss <= 1e-20 * total:
        raise ValueError(
            "the regressors fit the response exactly; nothing is left to filter"
        )
    cross = eigenbasis.scale * (resid @ (eigenbasis.matrix @ resid))
    trace = eigenbasis.trace
    squares = eigenbasis.squares
    sign = 1 if cross >= 0 else -1
    if n_leading is None and n > DENSE_LIMIT:
        n_leading = N_LEADING
    if n_leading is not None and n_leading >= df - 1:
        n_leading = None
    values, vectors, ranks = eigenbasis.one_side(sign, n_leading)

    loadings = resid @ vectors
    # A candidate is the ``count`` vectors of one eigenvalue, from the place ``first``.
    first = np.flatnonzero(np.diff(values, prepend=np.inf) < -_TIE)
    count = np.diff(first, append=len(values))
    value = values[first]
    gain = np.add.reduceat(loadings**2, first)
    unused = sign * value > _SMALLEST_EIGENVALUE
    path = [
        (cross / rss, float(_z_score(cross / rss, trace, squares, df)), 1 - rss / total)
    ]
    chosen: list[int] = []
    steps: list[int] = []
    while True:
        size = abs(path[-1][1])  # The present |z|.
        usable = np.flatnonzero(unused & (df - count >= 2) & (gain < rss * (1 - 1e-12)))
        done = size < tolerance if alpha is None else 2 * special.ndtr(-size) >= alpha
        if done:
            stopped_by = "tolerance" if alpha is None else "alpha"
            break
        if len(path) > 2 and size > abs(path[-2][1]) and not (alpha and exact):
            stopped_by = "growth"
            break
        if not usable.size:
            stopped_by = "exhausted"
            break
        m = count[usable]
        lam = value[usable]
        c2 = gain[usable]
        moran = (cross - lam * c2) / (rss - c2)
        z = _z_score(moran, trace - m * lam, squares - m * lam**2, df - m)
        i = np.abs(z if exact else _z_score(moran, trace, squares, df)).argmin()
        cross = cross - lam[i] * c2[i]
        rss = rss - c2[i]
        df = df - m[i]
        trace = trace - m[i] * lam[i]
        squares = squares - m[i] * lam[i] ** 2
        unused[usable[i]] = False
        chosen += range(first[usable[i]], first[usable[i]] + m[i])
        steps += [len(path)] * m[i]
        path.append((moran[i], z[i], 1 - rss / total))
    selection = Selection(
        ranks[chosen],
        values[chosen],
        np.array(steps, int),
        np.array(path),
        stopped_by,
        n_leading,
    )
    # The solver's signs are arbitrary; these give every vector a positive coefficient.
    return vectors[:, chosen] * np.where(loadings[chosen] < 0, -1, 1), selection
