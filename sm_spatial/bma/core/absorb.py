"""Project the dummies of several groupings out of a table, without forming them.

The largest grouping goes first, by subtracting its means: M = I - QQ', for its dummies Q of
length one. With R the other dummies, the residual of a column v is then M v - M R c, where
c solves (R'MR) c = R'M v (the Frisch-Waugh-Lovell theorem). The rank is that of Q plus that
of R'MR.
"""

from scipy import linalg, sparse

from sm_spatial.linalg.groups import unit_dummies
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray


def absorb_groups(
    table: FloatArray, groupings: list[IntArray]
) -> tuple[FloatArray, int]:
    """The residuals of a regression on all the dummies, and the rank of those."""
    first, *others = sorted(map(unit_dummies, groupings), key=lambda d: -d.shape[1])

    def within(values: FloatArray) -> FloatArray:
        return values - first @ (first.T @ values)

    table = within(table)
    if not others:
        return table, first.shape[1]
    rest = sparse.csr_array(sparse.hstack(others))
    require_memory(
        32.0 * rest.shape[1] ** 2,
        f"absorbing {rest.shape[1]:,} levels beside the largest grouping",
    )
    shared = first.T @ rest
    values, vectors = linalg.eigh((rest.T @ rest - shared.T @ shared).toarray())
    vectors = vectors[:, values > 1e-10]
    values = values[values > 1e-10]
    # A second pass removes the rounding error of the normal equations.
    for _ in range(2):
        effects = vectors @ (vectors.T @ (rest.T @ table) / values[:, None])
        table = table - within(rest @ effects)
    return table, first.shape[1] + len(values)
