"""The recursion, its roots and its paths.

    y_t = rho W y_t + sum_l gamma_l y_(t-l) + theta W y_(t-1) + drive_t

With one lag, each eigenvalue w of W gives the root (gamma + theta w) / (1 - rho w), and the
process is stable if all lie inside the unit circle (Yu, de Jong and Lee 2008). With more,
the roots are those of a companion matrix. Under a constant drive it then settles at
inv((1 - sum gamma) I - (rho + theta) W) drive.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import DENSE_UNITS, Spectrum, start_vector
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import AnyArray, FloatArray


@saveable("gmm.lag_terms")
@dataclass(frozen=True)
class LagTerms:
    """Which lags of the response the model has. They come first among the parameters."""

    lags: int
    spatial: bool
    spacetime: bool

    @property
    def count(self) -> int:
        """The number of these parameters."""
        return self.lags + self.spatial + self.spacetime

    @property
    def depth(self) -> int:
        """How many periods the recursion looks back."""
        return max(self.lags, int(self.spacetime))

    def names(self, response: str) -> list[str]:
        """The parameters' names."""
        names = [f"L{lag}.{response}" for lag in range(1, self.lags + 1)]
        if self.spatial:
            names.append(f"W.{response}")
        if self.spacetime:
            names.append(f"W.L1.{response}")
        return names


class Dynamics:
    """The recursion at one set of parameters; ``spectrum`` is None without weights.

    ``by_eigenvalues`` finds the roots from all eigenvalues of W, which pays for many draws.
    """

    def __init__(
        self,
        terms: LagTerms,
        params: FloatArray,
        spectrum: Spectrum | None,
        by_eigenvalues: bool = False,
    ) -> None:
        self._by_eigenvalues = by_eigenvalues
        self.gamma = np.zeros(max(terms.lags, 1))
        self.gamma[: terms.lags] = params[: terms.lags]
        self.rho = float(params[terms.lags]) if terms.spatial else 0.0
        self.theta = float(params[terms.count - 1]) if terms.spacetime else 0.0
        self.spectrum = spectrum if terms.spatial or terms.spacetime else None

    @property
    def is_admissible(self) -> bool:
        """Whether rho lies in the interval around 0 where I - rho W is invertible."""
        return self.spectrum is None or self.spectrum.admits(self.rho)

    @property
    def is_stable(self) -> bool:
        """Whether rho is admissible and every root is inside the unit circle."""
        return self.is_admissible and (self._root_bound() < 1 or self.max_root() < 1)

    def _roots(self, eigenvalues: AnyArray) -> FloatArray:
        """The largest root that each eigenvalue of W gives rise to."""
        lags = len(self.gamma)
        top = np.tile(self.gamma, (len(eigenvalues), 1)).astype(eigenvalues.dtype)
        top[:, 0] += self.theta * eigenvalues
        top /= (1 - self.rho * eigenvalues)[:, None]
        if lags == 1:
            return np.abs(top[:, 0])
        companion = np.tile(np.eye(lags, k=-1, dtype=top.dtype), (len(top), 1, 1))
        companion[:, 0] = top
        return np.abs(np.linalg.eigvals(companion)).max(axis=1)

    def _root_bound(self) -> float:
        """An upper limit of the roots that needs no eigenvalue of W, or infinity."""
        if self.spectrum is None:
            return float(self._roots(np.zeros(1))[0])
        radius = self.spectrum.radius_bound
        if abs(self.rho) * radius >= 1 or len(self.gamma) > 1:
            return np.inf
        # The root is a Moebius map of the eigenvalue: over a disc, it peaks on the axis.
        return float(self._roots(np.array([-radius, radius])).max())

    def max_root(self) -> float:
        """The largest modulus among the roots of the recursion."""
        spectrum = self.spectrum
        if spectrum is None:
            return self._root_bound()
        if spectrum.size <= DENSE_UNITS:
            return float(self._roots(spectrum.eigenvalues).max())
        if spectrum.is_real and self.is_admissible and len(self.gamma) <= 2:
            # With at most two lags, the root peaks at an end of a real spectrum.
            return float(
                self._roots(np.array([spectrum.smallest, spectrum.largest])).max()
            )
        perron = 0.0
        if spectrum.is_nonnegative:
            perron = self._roots(np.array([spectrum.largest]))[0]
        if perron >= self._root_bound() * (1 - 1e-12):
            return float(perron)
        if self._by_eigenvalues:
            return float(self._roots(spectrum.eigenvalues).max())
        return float(max(perron, self._iterated_root(spectrum)))

    def _iterated_root(self, spectrum: Spectrum) -> float:
        lags = len(self.gamma)
        resolvent = Resolvent(spectrum, self.rho)

        def advance(state: FloatArray) -> FloatArray:
            history = state.reshape(lags, -1)
            return np.vstack(
                [history[1:], resolvent.solve(self._carried(history))]
            ).ravel()

        size = lags * spectrum.size
        operator = sparse_linalg.LinearOperator((size, size), advance, dtype=float)
        try:
            roots = sparse_linalg.eigs(
                operator,
                2,
                v0=start_vector(size),
                ncv=40,
                tol=1e-8,
                maxiter=500,
                return_eigenvectors=False,
            )
        except sparse_linalg.ArpackError:
            roots = self._roots(spectrum.eigenvalues)
        return float(np.abs(roots).max())

    def _carried(self, history: FloatArray) -> FloatArray:
        carried = self.gamma[::-1] @ history[-len(self.gamma) :]
        if self.spectrum is not None and self.theta:
            carried += self.theta * (self.spectrum.product_form @ history[-1])
        return carried

    def path(self, history: FloatArray, drive: FloatArray) -> FloatArray:
        """Run on from the last rows of ``history``, with one factorisation in all."""
        lags = len(self.gamma)
        resolvent = (
            Resolvent(self.spectrum, self.rho) if self.spectrum and self.rho else None
        )
        values = np.vstack([history[-lags:], drive])
        for t in range(lags, len(values)):
            values[t] += self._carried(values[:t])
            if resolvent is not None:
                values[t] = resolvent.solve(values[t])
        return values[lags:]

    @property
    def lasting_rho(self) -> float:
        """The spatial lag of the steady state."""
        return float((self.rho + self.theta) / (1 - self.gamma.sum()))

    def steady_state(self, drive: FloatArray) -> FloatArray:
        """The fixed point under a constant drive."""
        drive = drive / (1 - self.gamma.sum())
        if self.spectrum is None:
            return drive
        return Resolvent(self.spectrum, self.lasting_rho).solve(drive)
