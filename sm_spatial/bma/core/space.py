"""The models to average over, with their priors, as plain arrays.

Of K candidate terms, m are expected. One model with k of them has the prior probability

    uniform: 2^-K,    binomial: (m/K)^k (1 - m/K)^(K - k),
    beta-binomial: B(1 + k, b + K - k) / B(1, b), with b = (K - m) / m (Ley and Steel 2009).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_spatial.bma.core.dependence import NONE, Dependence
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


@saveable("bma.space")
@dataclass(frozen=True, eq=False)
class ModelSpace:
    """All that the search needs; the observations have dropped out.

    Attributes
    ----------
    gram : ndarray
        For each filter, cross-products of the centred columns of length one and the
        response (last), after the filter's vectors are partialled out.
    n_vectors : ndarray
        The size of each filter.
    starts : ndarray
        Term t holds the columns ``starts[t]:starts[t + 1]``.
    n_always : int
        So many terms, the first, are in every model.
    needs : ndarray
        Pairs of terms: the first may enter only with the second.
    log_prior : ndarray
        The log prior of one model, by its number of candidate terms.
    nobs : int
        The contrasts plus one: N, or with absorbed effects N - rank + 1.
    g_rule, g_parameter
        "fixed" with g, "hyper" with a, or "ebl".
    dependence : Dependence, optional
        Makes each filter a parametric one. If any has the covariates' lags, ``gram``
        holds those after the covariates.
    """

    gram: FloatArray
    n_vectors: IntArray
    starts: IntArray
    n_always: int
    needs: IntArray
    log_prior: FloatArray
    nobs: int
    g_rule: str
    g_parameter: float
    dependence: Dependence | None = None

    @property
    def copies(self) -> IntArray:
        """How often a term's columns enter under each filter: twice with their lags."""
        if self.dependence is None:
            return np.ones(len(self.gram), np.int64)
        return np.where(self.dependence.has_theta, 2, 1).astype(np.int64)

    @property
    def has_rho(self) -> BoolArray:
        """Which filters have a rho."""
        if self.dependence is None:
            return np.zeros(len(self.gram), bool)
        return self.dependence.kinds != NONE

    @property
    def room(self) -> IntArray:
        """The most columns that a model can have under each filter."""
        return self.nobs - 3 - self.n_vectors - self.has_rho

    @property
    def n_terms(self) -> int:
        """Number of terms, those that are always in included."""
        return len(self.starts) - 1

    @property
    def n_candidates(self) -> int:
        """Number of terms that may be in or out."""
        return self.n_terms - self.n_always


def log_model_prior(kind: str, count: int, expected: float) -> FloatArray:
    """The log prior of one model of each size 0..count."""
    size = np.arange(count + 1.0)
    if kind == "uniform" or count == 0:
        return np.full(count + 1, -count * np.log(2))
    if kind == "binomial":
        share = expected / count
        return size * np.log(share) + (count - size) * np.log1p(-share)
    b = (count - expected) / expected
    return special.betaln(1 + size, b + count - size) - special.betaln(1, b)
