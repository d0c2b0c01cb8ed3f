"""Sums and deviations within groups of rows.

With D the groups' dummies and Q the same scaled to length one, ``demean`` applies the
projection J = I - QQ' without forming it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.tools.typing import FloatArray, IntArray


def dummies(codes: IntArray) -> Any:
    """D, sparse: a row for each code, with a one in that code's column."""
    starts = np.arange(len(codes) + 1)
    shape = len(codes), codes.max(initial=-1) + 1
    return sparse.csr_array((np.ones(len(codes)), codes.copy(), starts), shape)


def unit_dummies(codes: IntArray) -> sparse.csr_array:
    """Q: a column of length one for each group."""
    _, group, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    return sparse.csr_array((sizes[group] ** -0.5, (np.arange(len(codes)), group)))


def group_sums(values: FloatArray, codes: IntArray) -> FloatArray:
    """Sum the first axis within each group."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:])))
    sums = dummies(codes).T @ columns
    return sums.reshape(len(sums), *values.shape[1:])


def group_means(values: FloatArray, codes: IntArray) -> FloatArray:
    """Average the first axis within each group; zero for a code that does not occur."""
    sizes = np.maximum(np.bincount(codes), 1)
    return (group_sums(values, codes).T / sizes).T


def demean(values: FloatArray, codes: IntArray) -> FloatArray:
    """Subtract from each row the mean of its group."""
    return values - group_means(values, codes)[codes]
