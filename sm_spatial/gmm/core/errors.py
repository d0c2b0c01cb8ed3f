"""The error process e = G (mu + v), for unit effects mu and shocks v.

    moving average (Fingleton 2008)                         G = I - rho M
    autoregression (Kapoor, Kelejian and Prucha 2007)       G = inv(I - rho M)

Where units lack an equation, M loses their rows and columns and is not normalised again.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sm_spatial.gmm.core.equations import equal_rows
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray

ErrorKind = Literal["sma", "sar", "iid"]
_BATCH_VALUES = 2**21


class ErrorFilter:
    """G: I - rho M for a moving average, its inverse for an autoregression, or I.

    Arrays have the units on their first axis.
    """

    def __init__(self, kind: ErrorKind, spectrum: Spectrum | None, rho: float) -> None:
        self.kind = kind
        self.rho = rho
        self.spectrum: Any = spectrum

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    def _lag(self, columns: FloatArray, transpose: bool = False) -> FloatArray:
        matrix = self.spectrum.product_form
        return (matrix.T if transpose else matrix) @ columns

    def _solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        return self._resolvent.solve(values, transpose)

    def slope(self, values: FloatArray) -> FloatArray:
        """The derivative of inv(G) u in rho; ``values`` is inv(G) u for "sma", else u."""
        lagged = self._lag(values)
        return self.undo(lagged) if self.kind == "sma" else -lagged

    def _multiply(self, values: FloatArray, transpose: bool) -> FloatArray:
        lagged = self._lag(values.reshape(len(values), -1), transpose)
        return values - self.rho * lagged.reshape(values.shape)

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """G times values, or its transpose."""
        if self.kind == "iid":
            return values
        if self.kind == "sma":
            return self._multiply(values, transpose)
        return self._solve(values, transpose)

    def undo(self, values: FloatArray) -> FloatArray:
        """inv(G) times values."""
        if self.kind == "iid":
            return values
        return (
            self._solve(values) if self.kind == "sma" else self._multiply(values, False)
        )


class _SharedInverse:
    """inv(I - rho M), and its columns for the units that ``absent`` marks."""

    def __init__(self, spectrum: Spectrum, rho: float, absent: BoolArray) -> None:
        self.spectrum = spectrum
        self.rho = rho
        self._absent = absent
        self._columns: dict[bool, FloatArray] = {}

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    def columns(self, units: BoolArray, transpose: bool) -> FloatArray:
        if transpose not in self._columns:
            rhs = np.arange(len(units))[:, None] == np.flatnonzero(self._absent)
            self._columns[transpose] = self.resolvent.solve(1.0 * rhs, transpose)
        return self._columns[transpose][:, units[self._absent]]


class _PartFilter(ErrorFilter):
    """G among some units, from the whole of a dense M: all parts share one factor.

    Arrays are (units, columns), and zero for the absent units.
    """

    def __init__(
        self, kind: ErrorKind, inverse: _SharedInverse, absent: BoolArray
    ) -> None:
        super().__init__(kind, inverse.spectrum, inverse.rho)
        self._inverse = inverse
        self._absent = absent

    def _lag(self, columns: FloatArray, transpose: bool = False) -> FloatArray:
        return super()._lag(columns, transpose) * ~self._absent[:, None]

    def _solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        absent = self._absent
        solved = self._inverse.resolvent.solve(values, transpose)
        if absent.any():
            # Push on the absent units until they are at zero, and so pass nothing on.
            columns = self._inverse.columns(absent, transpose)
            solved -= columns @ np.linalg.solve(columns[absent], solved[absent])
            solved[absent] = 0
        return solved


class Cuts:
    """M among the units of each row of ``present``; ``spectrum`` is None for iid errors.

    Attributes
    ----------
    groups : list
        Each distinct row of ``present``, with the rows that equal it.
    """

    def __init__(self, spectrum: Spectrum | None, present: BoolArray) -> None:
        self.groups = [(present[rows[0]], rows) for rows in equal_rows(present)]
        self._spectrum = spectrum
        self._absent = np.asarray(~present.all(axis=0))

    @cached_property
    def _parts(self) -> list[Spectrum]:
        assert self._spectrum is not None
        require_memory(
            80.0 * (len(self.groups) - 1) * self._spectrum.matrix.nnz,
            f"cutting the error weights to {len(self.groups):,} patterns of holes",
            "use sparser error_weights, or errors='iid'",
        )
        return [self._spectrum.among(units) for units, _ in self.groups]

    def filters(self, kind: ErrorKind, rho: float) -> list[ErrorFilter]:
        """G for each group; none for iid errors."""
        spectrum = self._spectrum
        if spectrum is None:
            return []
        if not (spectrum.is_dense and len(self.groups) > 1):
            return [ErrorFilter(kind, part, rho) for part in self._parts]
        inverse = _SharedInverse(spectrum, rho, self._absent)
        return [_PartFilter(kind, inverse, ~units) for units, _ in self.groups]


def _batches(equations: Any, n_values: int) -> list[Any]:
    """Many equations at once solve faster, but each copy of a large panel counts."""
    return np.array_split(equations, min(1 + n_values // _BATCH_VALUES, len(equations)))


class PanelFilter:
    """G for each equation, on the units that have it."""

    def __init__(self, kind: ErrorKind, cuts: Cuts, rho: float) -> None:
        groups = (rows for _, rows in cuts.groups)
        self._filters = list(zip(cuts.filters(kind, rho), groups, strict=False))

    def _each(
        self,
        stack: Stack,
        method: Callable[[ErrorFilter, FloatArray], FloatArray],
        overwrite: bool = False,
    ) -> Stack:
        values = [block.values for block in stack.blocks]
        for errors, equations in self._filters:
            for batch in _batches(equations, sum(values[i].size for i in equations)):
                ends = np.cumsum([values[i].shape[1] for i in batch])
                result = method(errors, np.hstack([values[i] for i in batch]))
                for i, end in zip(batch, ends, strict=True):
                    own = result[:, end - values[i].shape[1] : end]
                    if overwrite:
                        values[i][:] = own
                    else:
                        values[i] = own
        return stack.with_values(values)

    def undo(self, stack: Stack, overwrite: bool = False) -> Stack:
        """inv(G) times each block; ``overwrite`` reuses the stack's memory."""
        return self._each(stack, ErrorFilter.undo, overwrite)

    def transposed(self, stack: Stack) -> Stack:
        """G' times each block."""
        return self._each(stack, lambda errors, values: errors.apply(values, True))

    def _each_row(
        self, rows: FloatArray, method: Callable[[ErrorFilter, FloatArray], FloatArray]
    ) -> FloatArray:
        result = np.empty_like(rows)
        for errors, own in self._filters:
            for batch in _batches(own, len(own) * rows.shape[1]):
                result[batch] = method(errors, rows[batch].T).T
        return result

    def undo_rows(self, rows: FloatArray) -> FloatArray:
        """inv(G) times each row of (equations, units)."""
        return self._each_row(rows, ErrorFilter.undo)

    def slope(self, rows: FloatArray) -> FloatArray:
        """:meth:`ErrorFilter.slope` of (equations, units)."""
        return self._each_row(rows, ErrorFilter.slope)
