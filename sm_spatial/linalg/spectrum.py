"""The eigenvalues of a weights matrix that decide where I - rho W is invertible.

|I - rho W| is the product of 1 - rho l over the eigenvalues l (Ord 1975). It first vanishes
at the reciprocals of the smallest and the largest real ones, so on a large map only those
two are found, by iteration.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from sm_spatial.linalg.csr import entry_rows, row_sums
from sm_spatial.linalg.factor import (
    DENSE_SHARE,
    DensePattern,
    Pattern,
    PivotError,
    analyze,
)
from sm_spatial.linalg.similarity import symmetrize
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray

# Up to this many units, all eigenvalues cost less than a few by iteration.
DENSE_UNITS = 400
# Nearer to an end of the interval than this, rounding decides which side rho is on.
_MARGIN = 1e-13


def start_vector(size: int) -> FloatArray:
    """A fixed start, so that iterative eigensolvers repeat exactly."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size)


class Spectrum:
    """Facts about the eigenvalues of W, each computed on first use.

    Attributes
    ----------
    working : csr_array
        A symmetric matrix S = D W inv(D) where one exists, else W.
    scale : ndarray or None
        The diagonal of D; None when W is not similar to a symmetric matrix this way.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]

    @cached_property
    def _similar(self) -> tuple[sparse.csr_array, FloatArray | None]:
        return symmetrize(self.matrix) or (self.matrix, None)

    @property
    def working(self) -> sparse.csr_array:
        """See the class."""
        return self._similar[0]

    @property
    def scale(self) -> FloatArray | None:
        """See the class."""
        return self._similar[1]

    @property
    def is_real(self) -> bool:
        """Whether W is known to have only real eigenvalues."""
        return self.scale is not None

    @property
    def is_dense(self) -> bool:
        """Whether so many cells are filled that a factor of W is full."""
        return self.matrix.nnz > DENSE_SHARE * self.size**2

    @cached_property
    def product_form(self) -> Any:
        """W in the form that multiplies fastest: an array if it is dense."""
        dense = self.size > DENSE_UNITS and self.is_dense
        return self.matrix.toarray() if dense else self.matrix

    @cached_property
    def pattern(self) -> Pattern:
        """The analysed pattern of ``working``."""
        return analyze(self.working, symmetric=self.is_real)

    def among(self, units: BoolArray) -> "Spectrum":
        """That of W with the other units' rows and columns zeroed, on the same pattern."""
        if units.all():
            return self

        def cut(matrix: sparse.csr_array) -> sparse.csr_array:
            kept = matrix.copy()
            kept.data *= units[entry_rows(kept)] & units[kept.indices]
            kept.eliminate_zeros()
            return kept

        part = Spectrum(cut(self.matrix))
        part._similar = cut(self.working) if self.is_real else part.matrix, self.scale
        part.pattern = self.pattern
        return part

    @cached_property
    def _values(self) -> tuple[FloatArray, FloatArray]:
        return self.pattern.identity, self.pattern.values_of(self.working)

    def shifted(self, rho: float) -> FloatArray:
        """The values of I - rho * working on ``pattern``."""
        identity, values = self._values
        return identity - rho * values

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether the largest eigenvalue is sure to be the spectral radius."""
        return bool((self.matrix.data >= 0).all())

    @cached_property
    def radius_bound(self) -> float:
        """A cheap upper limit of the spectral radius; exact for row-standardised W."""
        sizes = abs(self.matrix)
        return float(min(row_sums(sizes).max(), row_sums(sizes.T).max()))

    @cached_property
    def _cyclic(self) -> sparse.csr_array:
        """W without the links that lie on no cycle, which change no eigenvalue."""
        _, label = csgraph.connected_components(self.matrix, connection="strong")
        core = self.matrix.copy()
        core.data[label[entry_rows(core)] != label[core.indices]] = 0
        core.eliminate_zeros()
        return core

    @cached_property
    def eigenvalues(self) -> AnyArray:
        """All eigenvalues, by a dense solver."""
        require_memory(24.0 * self.size**2, f"finding all {self.size:,} eigenvalues")
        if self.is_real:
            return linalg.eigvalsh(self.working.toarray())
        return linalg.eigvals(self._cyclic.toarray())

    @property
    def has_eigenvalues(self) -> bool:
        """Whether ``eigenvalues`` has been computed, and so costs nothing more."""
        return "eigenvalues" in vars(self)

    @cached_property
    def common_row_sum(self) -> float | None:
        """The sum that all rows share, apart from islands that no unit links to."""
        sums = row_sums(self.matrix)
        linked = np.append(sums[self.matrix.indices], sums[sums != 0])
        if linked.size and np.ptp(linked) <= 1e-14 * abs(linked.max()) and linked.any():
            return float(f"{linked.max():.14g}")
        return None

    @cached_property
    def largest(self) -> float:
        """The largest real eigenvalue."""
        return (self.is_nonnegative and self.common_row_sum) or self._extreme(1)

    @cached_property
    def smallest(self) -> float:
        """The smallest real eigenvalue."""
        return self._extreme(-1)

    @cached_property
    def radius(self) -> float:
        """The spectral radius."""
        if self.is_nonnegative:
            return self.largest
        if self.is_real:
            return max(self.largest, -self.smallest)
        if self.size <= DENSE_UNITS:
            return float(np.abs(self.eigenvalues).max())
        return float(np.abs(self._outer_eigenvalues("LM", 6)).max())

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval around 0 on which I - rho W is invertible."""
        return (
            1 / self.smallest if self.smallest < 0 else -np.inf,
            1 / self.largest if self.largest > 0 else np.inf,
        )

    def admits(self, rho: float) -> bool:
        """Whether rho lies strictly inside ``bounds``."""
        if not np.isfinite(rho):
            return False
        if abs(rho) * self.radius_bound < 1 - _MARGIN:
            return True
        return rho * (self.largest if rho > 0 else self.smallest) < 1 - _MARGIN

    def _extreme(self, side: int) -> float:
        """The real eigenvalue furthest to one side of 0, or 0 if that side has none."""
        if self._cyclic.nnz == 0:
            return 0.0
        if not 1e-150 < self.radius_bound < 1e150:
            raise ValueError(
                f"the weights are of the order {self.radius_bound:.0e}, where their "
                "squares cannot be computed; rescale them"
            )
        if self.size <= DENSE_UNITS:
            return side * _largest_real(side * self.eigenvalues, self.radius_bound)
        if self.is_real:
            return side * self._symmetric_extreme(side)
        if side == 1 and self.is_nonnegative:
            return self._perron_root()
        for count in (12, 60):
            outer = side * self._outer_eigenvalues("LR" if side == 1 else "SR", count)
            found = _largest_real(outer, self.radius_bound)
            if found > 0:
                return side * found
        if self.size <= 10 * DENSE_UNITS:
            return side * _largest_real(side * self.eigenvalues, self.radius_bound)
        # No real eigenvalue lies further out, so the interval errs on the narrow side.
        return side * float(outer.real.min() if outer.size else self.radius_bound)

    def _outer_eigenvalues(self, which: str, count: int) -> AnyArray:
        try:
            return sparse_linalg.eigs(
                self._cyclic,
                count,
                which=which,
                v0=start_vector(self.size),
                ncv=3 * count + 20,
                tol=1e-13,
                maxiter=300,
                return_eigenvectors=False,
            )
        except sparse_linalg.ArpackError:
            return self.eigenvalues if which == "LM" else np.empty(0)

    def _symmetric_extreme(self, side: int) -> float:
        # Lanczos alone crawls where eigenvalues crowd at the end, as on a lattice.
        # Shifted just past the end and inverted, the last one stands out.
        options: dict[str, Any] = {"k": 1, "which": "LA", "v0": start_vector(self.size)}
        (rough,), vector = sparse_linalg.eigsh(side * self.working, tol=1e-2, **options)
        step = 2e-3 * self.radius_bound
        # The last of these shifts lies beyond every eigenvalue.
        for growth in 4.0 ** np.arange(7):
            shift = min(max(rough, 0) + growth * step, self.radius_bound * (1 + 1e-7))
            with suppress(PivotError):
                factor = self.pattern.factor(self.shifted(side / shift))
                break
        else:
            raise ValueError(
                "the weights are too ill-conditioned to find their eigenvalues"
            )
        inverse = sparse_linalg.LinearOperator(
            self.matrix.shape, factor.solve, dtype=float
        )
        options["v0"] = vector[:, 0]
        (value,), _ = sparse_linalg.eigsh(inverse, tol=1e-11, ncv=12, **options)
        return max(float(shift * (1 - 1 / value)), 0.0)

    def _perron_root(self) -> float:
        if isinstance(self.pattern, DensePattern):
            return float(np.abs(self._outer_eigenvalues("LM", 2)).max())
        # For W >= 0, all pivots of I - W / x are positive exactly when x > the root.
        low, high = 0.0, self.radius_bound * (1 + 1e-12)
        while high - low > 1e-15 * high:
            middle = (low + high) / 2
            try:
                self.pattern.logdet(self.shifted(1 / middle))
                high = middle
            except PivotError:
                low = middle
        return high


def _largest_real(values: AnyArray, scale: float) -> float:
    # Rounding splits a repeated real eigenvalue into a close complex pair.
    real = values.real[np.abs(values.imag) <= 1e-7 * scale]
    found = float(real.max(initial=0.0))
    return found if found > 1e-12 * scale else 0.0
