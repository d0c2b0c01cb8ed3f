"""The parametric filter A = I - rho W: its forms, its Jacobian and its cross-products.

The forms are those of LeSage and Parent (2007). All work is with W / r, where r is the
spectral radius, so that rho lies in (-1, 1). Let Q hold the dummies of G groups, scaled to
length one, and M = I - QQ'. Without ``absorb`` there is one group, and M centres.

Every column v is replaced by M v, and its lag is L v = M W v. The model is then one of the
N - G contrasts, as in Lee and Yu (2010), and its log Jacobian is

    log|A| + log|det(Q' inv(A) Q)|.

With one group the last determinant is t = mean(inv(A) 1). Given rho, and with
e = -(d log|A| / d rho) / N, the lag forms have the average effects

    direct = b (1 + rho e) + theta e,        total = b t + theta (t - 1) / rho.

Using the contrasts for any W is our own; docs/studies/bma.md has the evidence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sm_spatial.linalg.chebyshev import Series, Window, coefficients
from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.factor import DensePattern
from sm_spatial.linalg.groups import demean, unit_dummies
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# What rho multiplies: nothing, the response's lag, or the errors'. The kernel has these too.
NONE, LAG, ERROR = range(3)


class Form(NamedTuple):
    """What rho multiplies, and whether the covariates' lags enter."""

    kind: int
    has_theta: bool


FORMS = {
    "lag": Form(LAG, False),
    "error": Form(ERROR, False),
    "durbin": Form(LAG, True),
    "slx": Form(NONE, True),
    "durbin-error": Form(ERROR, True),
    "none": Form(NONE, False),
}
N_NODES = 128
_WINDOW = Window(-1, 1, -7, 7)
_TABLE_POINTS = 4097
# So many groups are solved for at once. Above this many units times groups, the solves
# outweigh the factorisations.
_GROUPS_AT_ONCE = 34
_COSTLY_SOLVES = 100_000
_NEAREST_NODES = 16


class Jacobian(NamedTuple):
    """What one matrix adds to the evidence.

    Attributes
    ----------
    series : Series
        Of log|A| and log t. It is NaN if t is not always positive.
    group_logs, group_signs : ndarray
        Of det(Q' inv(A) Q), at the nodes in ``group_rho``. They are empty without groups.
    """

    series: Series
    group_rho: FloatArray
    group_logs: FloatArray
    group_signs: FloatArray


def jacobian(
    spectrum: Spectrum, groups: IntArray | None, advance: Callable[[], Any]
) -> Jacobian:
    """Evaluate the Jacobian at Chebyshev's nodes in atanh(rho)."""
    rho = _WINDOW.nodes(N_NODES)
    wanted = np.full(N_NODES, groups is not None)
    if groups is not None and len(groups) * (groups.max() + 1) > _COSTLY_SOLVES:
        # The groups' term grows with G and not with N, so every second node is enough.
        # Towards the ends the nodes crowd, and every fourth is.
        steps = np.where(np.abs(np.arctanh(rho)) < 4.5, 2, 4)
        wanted = np.arange(N_NODES) % steps == 0
    route = (
        _by_eigenvalues if isinstance(spectrum.pattern, DensePattern) else _by_factors
    )
    evaluate = route(spectrum, groups)
    values = []
    for node, with_groups in zip(rho / spectrum.radius, wanted, strict=True):
        values.append(evaluate(node, with_groups))
        advance()
    logdet, t, signs, logs = np.transpose(values)
    terms = coefficients(np.column_stack([logdet, np.log(np.where(t > 0, t, np.nan))]))
    return Jacobian(Series(_WINDOW, terms), rho[wanted], logs[wanted], signs[wanted])


def _by_factors(spectrum: Spectrum, groups: IntArray | None) -> Callable[..., Any]:
    """A function of rho that gives log|A|, t, and the groups' sign and log-determinant."""
    if groups is not None:
        q = sparse.csc_array(unit_dummies(groups))
        count = q.shape[1]
        require_memory(24.0 * count**2, f"absorbing {count:,} groups beside weights")
        starts = range(0, count, _GROUPS_AT_ONCE)
        blocks = [q[:, i : i + _GROUPS_AT_ONCE].tocsr() for i in starts]

    def evaluate(rho: float, with_groups: bool) -> tuple[float, ...]:
        a = Resolvent(spectrum, rho)
        t = a.solve(np.ones(spectrum.size)).mean()
        if not with_groups:
            return a.logdet, t, 1, 0
        products = [q.T @ a.solve(block.toarray()) for block in blocks]
        return a.logdet, t, *np.linalg.slogdet(np.hstack(products))

    return evaluate


def _by_eigenvalues(spectrum: Spectrum, groups: IntArray | None) -> Callable[..., Any]:
    """The same for a dense W, from det(Q' inv(A) Q) = |I - rho M W| / |A|."""
    of_w = spectrum.eigenvalues
    sums = row_sums(spectrum.matrix)
    dense = spectrum.matrix.toarray()
    if np.ptp(sums) <= 1e-12 * spectrum.radius:
        # Centring then removes only the eigenvalue of the constant vector.
        centred = np.delete(of_w, np.abs(of_w - sums[0]).argmin())
    else:
        centred = linalg.eigvals(dense - dense.mean(axis=0))
    within = centred if groups is None else linalg.eigvals(demean(dense, groups))

    def evaluate(rho: float, with_groups: bool) -> tuple[float, ...]:
        logs = [np.log(1 + 0j - rho * v).sum() for v in (of_w, centred, within)]
        ratio = logs[2] - logs[0]
        t = np.exp(logs[1] - logs[0]).real
        return logs[0].real, t, np.cos(ratio.imag), ratio.real

    return evaluate


def interpolate_groups(rho: FloatArray, logs: FloatArray, u: FloatArray) -> FloatArray:
    """Each row of ``group_logs`` at u, by Lagrange's polynomial through the nearest nodes.

    Under one-way links the determinant can pass through zero, as a rule close to rho = 1.
    That would spoil one series over the whole range.
    """
    knots = np.arctanh(rho)
    first = np.searchsorted(-knots, -u) - _NEAREST_NODES // 2
    near = first.clip(0, len(rho) - _NEAREST_NODES)[:, None] + np.arange(_NEAREST_NODES)
    values = np.zeros((len(logs), len(u)))
    for j, own in enumerate(near.T):
        others = knots[np.delete(near, j, axis=1)].T
        values += logs[:, own] * np.prod((u - others) / (knots[own] - others), axis=0)
    return values


@saveable("bma.dependence")
@dataclass(frozen=True, eq=False)
class Dependence:
    """The candidates, each a matrix and a form, and what is known of each matrix.

    Attributes
    ----------
    forms, matrices
        For each candidate, its key in ``FORMS`` and the place of its matrix.
    radii, mean_sums : ndarray
        For each matrix, r and the mean row sum of W / r. "No matrix" is zero, with r = 1.
    series : ndarray
        For each matrix, the terms of the series in :class:`Jacobian`.
    crossed, squared : ndarray
        Z'LZ and (LZ)'LZ, where Z holds the search's columns.
    lag_means, lag_lengths : ndarray
        What centred the lags of the covariates and the response, and scaled the former.
    group_rho, group_logs : ndarray or None
        With absorbed groups, those of each matrix's :class:`Jacobian`.
    """

    reach: ClassVar[float] = _WINDOW.stop

    forms: list[str]
    matrices: IntArray
    radii: FloatArray
    mean_sums: FloatArray
    series: FloatArray
    crossed: FloatArray
    squared: FloatArray
    lag_means: FloatArray
    lag_lengths: FloatArray
    group_rho: FloatArray | None = None
    group_logs: FloatArray | None = None

    @cached_property
    def kinds(self) -> IntArray:
        """What each candidate's rho multiplies."""
        return np.array([FORMS[form].kind for form in self.forms], np.int64)

    @cached_property
    def has_theta(self) -> BoolArray:
        """Which candidates hold the covariates' lags."""
        return np.array([FORMS[form].has_theta for form in self.forms])

    @cached_property
    def tables(self) -> FloatArray:
        """The log Jacobian plus the log prior density of u = atanh(rho), at even u."""
        u = np.linspace(-self.reach, self.reach, _TABLE_POINTS)
        if self.group_rho is None or self.group_logs is None:
            logs = Series(_WINDOW, self.series.sum(axis=2).T)(np.tanh(u))
        else:
            logs = Series(_WINDOW, self.series[:, :, 0].T)(np.tanh(u))
            logs += interpolate_groups(self.group_rho, self.group_logs, u)
        return np.ascontiguousarray(logs - 2 * np.log(np.cosh(u)) - np.log(2))

    def multipliers(self, z: int, rho: FloatArray, n_units: int) -> FloatArray:
        """What b and theta are multiplied by in the direct and the total effect.

        The axes are the effect, the coefficient and rho. theta is that of W as given.
        """
        m = self.matrices[z]
        e = np.zeros(len(rho))
        t = np.ones(len(rho))
        # (t - 1) / rho, which at rho = 0 is the mean row sum.
        lagged_t = np.full(len(rho), self.mean_sums[m])
        if self.kinds[z] == LAG:
            rho = rho.clip(*np.tanh([-self.reach, self.reach]))
            series = Series(_WINDOW, self.series[m])
            e = -series.derivative(rho)[0] / n_units
            gain = np.expm1(series(rho)[1] - series(0.0)[1])
            t += gain
            np.divide(gain, rho, out=lagged_t, where=np.abs(rho) > 1e-7)
        r = self.radii[m]
        return np.array([[1 + rho * e, r * e], [t, r * lagged_t]])


def lagged_products(
    table: FloatArray, matrix: Any, radius: float, theta: bool, groups: IntArray | None
) -> tuple[FloatArray, ...]:
    """One matrix's Z'Z, Z'LZ, (LZ)'LZ, and the means and lengths of the table's lags.

    ``table`` holds the standardised covariates and then the response; with ``theta``, Z
    has the covariates' lags between them.
    """

    def lag(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        lagged = np.zeros_like(values) if matrix is None else matrix @ values / radius
        means = lagged.mean(axis=0)
        lagged -= means
        return lagged if groups is None else demean(lagged, groups), means

    lagged, means = lag(table)
    lengths = np.linalg.norm(lagged[:, :-1], axis=0)
    # A lag that is constant but for rounding stays so, and can enter no model.
    lengths[lengths < 1e-9] = 1
    if theta:
        further = lagged[:, :-1] / lengths
        table = np.hstack([table[:, :-1], further, table[:, -1:]])
        lagged = np.hstack([lagged[:, :-1], lag(further)[0], lagged[:, -1:]])
    return table.T @ table, table.T @ lagged, lagged.T @ lagged, means, lengths
