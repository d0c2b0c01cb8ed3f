"""A matrix with a row for each equation and unit, stored without its zeros and repeats.

Period dummies make such a matrix as wide as the panel is long, yet within one equation
they are all multiples of a few vectors.
"""

from dataclasses import dataclass, replace

import numpy as np

from sm_spatial.gmm.core.equations import Equation, transformed
from sm_spatial.tools.typing import FloatArray, IntArray


@dataclass(frozen=True)
class Block:
    """One equation's rows: ``values @ loadings``, placed in the stack's ``columns``."""

    equation: Equation
    columns: IntArray
    values: FloatArray
    loadings: FloatArray

    @classmethod
    def of(
        cls,
        equation: Equation,
        columns: IntArray,
        values: FloatArray,
        common: FloatArray,
        offset: int,
    ) -> "Block":
        """Plain columns, and the transform of ``common`` series placed from ``offset`` on."""
        if not common.size:
            return cls(equation, columns, values, np.eye(len(columns)))
        vectors, rows = equation.of_common(common)
        used = np.flatnonzero(rows.any(axis=0))
        own = len(columns)
        loadings = np.zeros((own + len(rows), own + len(used)))
        loadings[:own, :own] = np.eye(own)
        loadings[own:, own:] = rows[:, used]
        places = np.concatenate([columns, offset + used])
        return cls(equation, places, np.hstack([values, vectors]), loadings)

    def cross(self, other: "Block", weight: float | FloatArray | None) -> FloatArray:
        """The products of two blocks' columns, with a weight for each unit or for all."""
        if isinstance(weight, np.ndarray):
            inner = (self.values.T * weight) @ other.values
        else:
            inner = (1.0 if weight is None else weight) * (self.values.T @ other.values)
        return self.loadings.T @ inner @ other.loadings


@dataclass(frozen=True)
class Stack:
    """The blocks of all equations. An argument called ``rows`` is (equations, units)."""

    blocks: list[Block]
    width: int

    @classmethod
    def of(
        cls, equations: list[Equation], grid: FloatArray, common: FloatArray
    ) -> "Stack":
        """Transform (periods, units, columns), and after them (periods, columns)."""
        own = grid.shape[2]
        blocks = [
            Block.of(equation, np.arange(own), values, common, own)
            for equation, values in zip(
                equations, transformed(equations, grid), strict=True
            )
        ]
        return cls(blocks, own + common.shape[1])

    @property
    def equations(self) -> list[Equation]:
        """One for each block."""
        return [block.equation for block in self.blocks]

    def with_values(self, values: list[FloatArray]) -> "Stack":
        """The stack after each block's values have been multiplied by some matrix."""
        pairs = zip(self.blocks, values, strict=True)
        return Stack(
            [Block(b.equation, b.columns, v, b.loadings) for b, v in pairs], self.width
        )

    def select(self, kept: list[int]) -> "Stack":
        """Drop every column but ``kept``, and renumber."""
        if len(kept) == self.width:
            return self
        place = np.full(self.width, -1)
        place[kept] = np.arange(len(kept))
        blocks = []
        for block in self.blocks:
            columns = place[block.columns]
            loadings = block.loadings[:, columns >= 0]
            blocks.append(
                replace(block, columns=columns[columns >= 0], loadings=loadings)
            )
        return Stack(blocks, len(kept))

    def dot(self, weights: FloatArray) -> FloatArray:
        """The columns' weighted sum, as (equations, units); or several, on a last axis."""
        return np.array(
            [b.values @ (b.loadings @ weights[b.columns]) for b in self.blocks]
        )

    def first_column(self) -> FloatArray:
        """The response, as (equations, units)."""
        return self.residuals(np.zeros(self.width - 1))

    def residuals(self, params: FloatArray) -> FloatArray:
        """The first column minus the fit by the others."""
        return self.dot(np.concatenate([[1.0], -params]))

    def cross(self, other: "Stack", rows: FloatArray | None = None) -> FloatArray:
        """The transpose times another stack, with each row weighted by ``rows``."""
        total = np.zeros((self.width, other.width))
        for i, (left, right) in enumerate(zip(self.blocks, other.blocks, strict=True)):
            weight = None if rows is None else rows[i]
            total[left.columns[:, None], right.columns] += left.cross(right, weight)
        return total

    def products(self, rows: FloatArray) -> FloatArray:
        """The transpose times ``rows``, which may have a last axis of columns."""
        total = np.zeros((self.width, *rows.shape[2:]))
        for block, row in zip(self.blocks, rows, strict=True):
            total[block.columns] += block.loadings.T @ (block.values.T @ row)
        return total

    def by_unit(self, rows: FloatArray) -> FloatArray:
        """(units, columns): each unit's own part of :meth:`products`."""
        total = np.zeros((self.width, rows.shape[1]))
        for block, row in zip(self.blocks, rows, strict=True):
            total[block.columns] += block.loadings.T @ (block.values.T * row)
        return total.T

    def noise(self) -> FloatArray:
        """The covariance of :meth:`products` with the transform of iid unit noise."""
        total = np.zeros((self.width, self.width))
        for i, left in enumerate(self.blocks):
            for right in self.blocks[: i + 1]:
                weight = left.equation.overlap(right.equation)
                if weight is not None:
                    part = left.cross(right, weight)
                    total[left.columns[:, None], right.columns] += part
                    if left is not right:
                        total[right.columns[:, None], left.columns] += part.T
        return total
