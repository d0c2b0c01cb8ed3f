"""The CAR precision of layered weights, on one symbolic analysis.

With W = W_a + eta W_f + ... and D the diagonal matrix of its row sums,

    proper:  Q = D - rho W                       (Besag 1974; Tani and Manuguerra 2013),
    Leroux:  Q = rho (D - W) + (1 - rho) I       (Leroux, Lei and Breslow 2000).

Each is a sum of fixed sparse ``terms`` with ``coefficients`` that depend on theta. T periods of
N regions have the precision Q kron K, whose log-determinant under an AR(1) of coefficient a is
T log|Q| - N (T - 1) log(1 - a^2).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.linalg.chebyshev import Series, Window
from sm_spatial.linalg.factor import PivotError, analyze
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray

# With fewer regions than this, a factorisation is as quick as a series.
LEAST_REGIONS = 100


class MatrixFamily:
    """The linear combinations of some symmetric sparse matrices.

    ``extra`` adds cells on which the selected inverse is wanted.
    """

    def __init__(self, terms: Sequence[Any], extra: Sequence[Any] = ()) -> None:
        self.pattern = analyze(*terms, *extra, symmetric=True)
        self.values = np.array([self.pattern.values_of(term) for term in terms])

    def logdets(self, coefficients: FloatArray) -> FloatArray:
        """One log-determinant a row; -inf where the matrix is not positive definite."""
        result = np.full(len(coefficients), -np.inf)
        logdet = self.pattern.logdet
        values = self.values
        for i, row in enumerate(coefficients):
            try:
                result[i] = logdet(row.dot(values))
            except PivotError:
                continue
        return result


class Precision(MatrixFamily):
    """Q as the sum over layers of eta (D - W) + eta (1 - rho) W, with a first eta of 1.

    In these terms nothing cancels as rho nears 1. Leroux's Q is the sum of rho eta (D - W),
    plus (1 - rho) I. A point ``theta`` starts with rho, followed by the eta of each further
    layer.
    """

    def __init__(
        self, layers: Sequence[sparse.csr_array], leroux: bool = False
    ) -> None:
        self.size = layers[0].shape[0]
        self.n_layers = len(layers)
        self.leroux = leroux
        degrees = np.array([layer.sum(axis=1) for layer in layers])
        # An island of the first layer keeps a density, also where every eta is 0.
        self.islands = np.flatnonzero(degrees[0] == 0)
        degrees[0, self.islands] = 1
        self.degrees = degrees
        # The eta at which each further layer weighs as much as the first.
        self.eta_units = degrees[0].sum() / degrees[1:].sum(axis=1)
        self.terms = [
            sparse.csr_array(term)
            for layer, degree in zip(layers, degrees, strict=True)
            for term in (sparse.diags_array(degree) - layer, layer)
        ]
        if leroux:
            self.terms = [*self.terms[::2], sparse.eye_array(self.size, format="csr")]
        super().__init__(self.terms)

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """The multiples of ``terms``, for one point or for one point a row."""
        rho = theta[..., :1]
        etas = theta[..., 1 : self.n_layers]
        if self.leroux:
            return np.concatenate([rho, rho * etas, 1 - rho], axis=-1)
        result = np.ones((*theta.shape[:-1], 2 * self.n_layers))
        result[..., 2::2] = etas
        result[..., 1::2] = result[..., ::2] * (1 - rho)
        return result

    def values_at(self, theta: FloatArray) -> FloatArray:
        """The values of Q on the pattern."""
        return self.coefficients(theta) @ self.values

    def steps(self, theta: FloatArray) -> FloatArray:
        """The derivatives of the coefficients, one row for rho and for each eta."""
        # They are linear in each parameter, so a difference is the derivative.
        theta = theta[: self.n_layers]
        return self.coefficients(theta + np.eye(len(theta))) - self.coefficients(theta)

    def derivatives(self, theta: FloatArray) -> FloatArray:
        """The values of dQ/dtheta, one row a parameter."""
        return self.steps(theta) @ self.values

    def logdets_at(
        self, thetas: FloatArray, series: Series | None = None
    ) -> FloatArray:
        """log|Q| at one point a row; from ``series`` where its window holds rho."""
        if series is None:
            return self.logdets(self.coefficients(thetas))
        inside = series.window.covers(thetas[:, 0])
        result = np.empty(len(thetas))
        result[inside] = series(thetas[inside, 0])
        if not inside.all():
            result[~inside] = self.logdets_at(thetas[~inside])
        return result

    def interpolant(self, first: float, last: float) -> Series | None:
        """A series for log|Q| between two values of rho, where that saves work."""
        low = 0.0 if self.leroux else -1.0
        first, last = max(first, low + 1e-6), min(last, 1 - 1e-6)
        if self.n_layers > 1 or self.size < LEAST_REGIONS or not first < last:
            return None
        window = Window.over((low, 1.0), first, last)
        count = 4 + int(np.log(self.size / 1e-12) / window.decay())
        return Series.through(
            lambda rho: self.logdets_at(np.array([[rho]]))[0], window, count
        )

    def information(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """tr(inv(Q) Q_i) and tr(inv(Q) Q_i inv(Q) Q_j), for Q's derivatives Q_i."""
        here = self.values_at(theta)
        slopes = self.derivatives(theta)

        def traces(values: FloatArray) -> FloatArray:
            return slopes @ self.pattern.factor(values).selected_inverse

        steps = 1e-5 * np.r_[1 - theta[0], theta[1:] + self.eta_units / 100]
        second = [
            (traces(here - step * slope) - traces(here + step * slope)) / (2 * step)
            for step, slope in zip(steps, slopes, strict=True)
        ]
        return traces(here), (np.array(second) + np.array(second).T) / 2


class PanelPrecision:
    """Q kron K, on cells that run through the periods of one region after another.

    K is the identity, or with ``ar1`` the inverse of a stationary AR(1)'s correlations.
    That is a L / (1 - a^2) + (I - a J) / (1 + a), where a = rho_time ends ``theta``, L is
    the Laplacian of the periods' path, and J marks its inner periods.
    """

    def __init__(self, space: Precision, n_periods: int, ar1: bool = False) -> None:
        self.space = space
        self.n_periods = n_periods
        self.ar1 = ar1
        self.size = space.size * n_periods
        self.n_theta = space.n_layers + (1 if ar1 else 0)
        identity = sparse.eye_array(n_periods, format="csr")
        self.time_terms = [identity]
        if ar1:
            inner = sparse.diags_array(
                np.r_[0, np.ones(n_periods - 2), 0], format="csr"
            )
            beside = sparse.eye_array(n_periods, k=1) + sparse.eye_array(
                n_periods, k=-1
            )
            self.time_terms = [
                sparse.csr_array(identity + inner - beside),
                identity,
                inner,
            ]
        self.pairs = [(a, b) for a in space.terms for b in self.time_terms]

    @cached_property
    def terms(self) -> list[sparse.csr_array]:
        """The products of ``pairs``."""
        require_memory(
            60.0 * sum(a.nnz * b.nnz for a, b in self.pairs),
            f"linking {self.space.size:,} regions in each of {self.n_periods:,} periods",
        )
        return [sparse.csr_array(sparse.kron(a, b, "csr")) for a, b in self.pairs]

    def time_coefficients(self, theta: FloatArray) -> FloatArray:
        """The multiples of ``time_terms``."""
        a = theta[..., -1:]
        if not self.ar1:
            return np.ones_like(a)
        return np.concatenate([a / (1 - a), np.ones_like(a), -a], axis=-1) / (1 + a)

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """The multiples of ``pairs``, for one point or for one point a row."""
        space = self.space.coefficients(theta)
        if not self.ar1:
            return space
        both = space[..., None] * self.time_coefficients(theta)[..., None, :]
        return both.reshape(*theta.shape[:-1], -1)

    def derivatives(self, theta: FloatArray) -> FloatArray:
        """Those of :meth:`coefficients`, one row a parameter."""
        steps = self.space.steps(theta)
        if not self.ar1:
            return steps
        a = theta[-1]
        slopes = np.array([(1 + a**2) / (1 - a) ** 2, -1, -1]) / (1 + a) ** 2
        by_time = np.kron(self.space.coefficients(theta), slopes)
        return np.vstack([np.kron(steps, self.time_coefficients(theta)), by_time])

    def extend(self, logdet: Any, theta: FloatArray) -> Any:
        """The log-determinant of all periods, from that of one."""
        if not self.ar1:
            return self.n_periods * logdet
        a = theta[..., -1]
        steps = self.size - self.space.size
        return self.n_periods * logdet - steps * (np.log1p(-a) + np.log1p(a))

    def times(self, space: Any, time: Any, grid: FloatArray) -> FloatArray:
        """Multiply columns of cells by ``space`` kron ``time``."""
        product = space @ grid.reshape(self.space.size, -1)
        if self.ar1:
            by_period = product.reshape(self.space.size, self.n_periods, -1).swapaxes(
                0, 1
            )
            product = time @ by_period.reshape(self.n_periods, -1)
            product = product.reshape(by_period.shape).swapaxes(0, 1)
        return product.reshape(grid.shape)
