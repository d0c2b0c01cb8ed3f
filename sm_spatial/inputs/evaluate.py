"""Evaluate one factor of a formula, with the operators ``L``, ``D`` and ``W``."""

import ast
import builtins
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sm_spatial.inputs.formula import hints, with_hints
from sm_spatial.inputs.frames import find_column, plain_column, refuse_numbers_as_text
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.scope import Scope
from sm_spatial.tools.exceptions import (
    SpecificationWarning,
    TooLargeError,
    units_error,
    warn,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import LARGEST, check_int, list_some

_OPERATORS = ("L", "D", "W")
_FAILURES = (
    *(ArithmeticError, AttributeError, LookupError, NameError, NotImplementedError),
    *(TypeError, ValueError, patsy.PatsyError),
)
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


@saveable("operators")
@dataclass(frozen=True)
class Operators:
    """How often a variable is lagged in space, lagged in time and differenced."""

    spatial: int = 0
    lag: int = 0
    difference: int = 0

    def name(self, variable: str) -> str:
        """Prefix a name. The operators commute, so one order serves for all."""
        lag = f"L{self.lag}." if self.lag else ""
        return "W." * self.spatial + lag + "D." * self.difference + variable

    def apply(
        self,
        values: FloatArray,
        spatial_lag: Callable[[FloatArray], FloatArray],
        time_lag: Callable[[FloatArray, int], FloatArray],
    ) -> FloatArray:
        """``W``, then ``D``, then ``L``, from the two lags that suit the values' layout."""
        for _ in range(self.spatial):
            values = spatial_lag(values)
        for _ in range(self.difference):
            values = values - time_lag(values, 1)
        return time_lag(values, self.lag) if self.lag else values


@dataclass(frozen=True)
class Categories:
    """A categorical value: each row's place in ``levels``, or -1 where missing."""

    codes: IntArray
    levels: list[Any]
    contrast: Any = None
    levels_given: bool = False


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    """Stand in for patsy's ``C``, which cannot tell a missing value from a level."""
    if not isinstance(data, Categories):
        if np.ndim(data) != 1:
            raise ValueError(f"C() takes one column; got the shape {np.shape(data)}")
        column = pd.Series(data)
        if column.dtype == np.float16:  # What NumPy's functions make of True and False.
            column = column.astype(float)
        if column.dtype == bool:
            data = Categories(column.to_numpy(np.int64), [False, True])
        else:
            coded = pd.Categorical(column)
            found = coded.categories.tolist()
            # A missing value turns integers into floats; levels should not show it.
            found = [
                int(v) if isinstance(v, float) and v.is_integer() else v for v in found
            ]
            data = Categories(coded.codes.astype(np.int64), found)
    if levels is not None:
        data = Categories(recode(data, list(levels), "C()"), list(levels), None, True)
    return data if contrast is None else replace(data, contrast=contrast)


def recode(
    value: Categories, levels: list[Any], name: str, strict: bool | BoolArray = True
) -> IntArray:
    """Code by other levels. One not among them is an error, or missing if not ``strict``."""
    place = {level: i for i, level in enumerate(levels)}
    table = np.array([*(place.get(level, -1) for level in value.levels), -1])
    codes = table[value.codes]
    unknown = np.unique(value.codes[(codes < 0) & (value.codes >= 0) & strict])
    if unknown.size:
        raise ValueError(
            f"{name} has the level {list_some(value.levels[i] for i in unknown)}, which "
            f"is not among {list_some(levels)}"
        )
    return codes


def _portable(value: Any) -> Any:
    """Patsy keeps sums as long doubles, whose bytes differ between processors."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.char == "g":
        return value.astype(np.float64)
    return value


def _is_operator(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id in _OPERATORS
    )


def _free_names(tree: ast.AST) -> set[str]:
    found = [n for n in ast.walk(tree) if isinstance(n, ast.Name)]
    bound = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)}
    bound |= {n.id for n in found if isinstance(n.ctx, ast.Store)}
    return {n.id for n in found} - bound


class _Watch(ast.NodeTransformer):
    """Sends each ``a ^ b``, and each side of a comparison, through a function of ours."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides: list[ast.expr] = [
            ast.Call(ast.Name("_compared", ast.Load()), [side], [])
            for side in (node.left, *node.comparators)
        ]
        node.left, node.comparators = sides[0], sides[1:]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitXor):
            return node
        return ast.Call(ast.Name("_caret", ast.Load()), [node.left, node.right], [])


def _exclusive_or(code: str, left: Any, right: Any) -> Any:
    result = left ^ right
    # Between two flags it is meant; 0/1 columns are flags too.
    flags = np.ndim(right) and all(
        np.isin(side, (0, 1)).all() for side in (left, right)
    )
    if np.asarray(left).dtype.kind in "iu" and not flags:
        warn(
            SpecificationWarning,
            f"^ in {code!r} is Python's exclusive or, not a power; write ** for a power, as "
            "in I(x ** 2)",
        )
    return result


class Evaluator:
    """Evaluate factors on one frame.

    Code runs on rows in the caller's order, so arrays from the caller's namespace line
    up. What comes out is in the panel's sorted order.

    Parameters
    ----------
    frame, panel
        The data and their index.
    matrix : sparse array or None
        The weights of ``W()``, in the order of the panel's units.
    scope : Scope
        The caller's values and the state of transforms such as ``center``.
    namespace : mapping or None
        The caller's names when fitting, which fills ``scope``; None to replay.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        panel: PanelIndex,
        matrix: Any,
        scope: Scope,
        namespace: Mapping[str, Any] | None,
    ) -> None:
        self.frame, self.panel, self.matrix = frame, panel, matrix
        self.scope, self.namespace = scope, namespace
        self.columns: dict[str, pd.Series] = {}
        self.uses_time = self.uses_weights = False
        # For each code, the sorted rows in which it compared a missing value.
        self.compared_missing: dict[str, BoolArray] = {}
        # Python normalises identifiers, so the micro sign in a formula arrives as mu.
        self._spellings = {
            unicodedata.normalize("NFKC", name): name
            for name in frame.columns
            if isinstance(name, str)
        }

    def split(self, code: str) -> tuple[Operators, str, str]:
        """Peel the outer operators off: (operators, inner code, inner name)."""
        root = node = self._parse(code)
        operators = Operators()
        while isinstance(node, ast.Call) and _is_operator(node):
            operators = self._add_operator(operators, node)
            node = node.args[0]
        inner = code if node is root else ast.get_source_segment(code, node) or code
        name = inner
        for call in self._outermost_operators(node):
            segment = ast.get_source_segment(code, call) or ""
            nested, _, variable = self.split(segment)
            name = name.replace(segment, nested.name(variable))
        if node is not root and not isinstance(
            node, ast.Name | ast.Call | ast.Subscript
        ):
            name = f"({name})"
        return operators, inner, name

    def _outermost_operators(self, node: ast.AST) -> list[ast.AST]:
        if _is_operator(node):
            return [node]
        children = ast.iter_child_nodes(node)
        return [call for child in children for call in self._outermost_operators(child)]

    def _add_operator(self, operators: Operators, call: ast.Call) -> Operators:
        letter = ast.unparse(call.func)
        extra = call.args[1:] + [keyword.value for keyword in call.keywords]
        wrong_keyword = any(keyword.arg != "k" for keyword in call.keywords)
        if not call.args or wrong_keyword or len(extra) > (letter == "L"):
            raise ValueError(
                f"cannot read {ast.unparse(call)}; write L(x, k), D(x) or W(x)"
            )
        if letter == "W":
            return replace(operators, spatial=operators.spatial + 1)
        if letter == "D":
            return replace(operators, difference=operators.difference + 1)
        steps = self._run(ast.unparse(extra[0])) if extra else 1
        steps = check_int(steps, f"the lag in {ast.unparse(call)}")
        return replace(operators, lag=operators.lag + steps)

    def evaluate(self, code: str) -> FloatArray | Categories:
        """The value of some code on the sorted rows: columns of numbers, or categories."""
        return self._sorted(self._run(code), code)

    def apply(
        self, operators: Operators, value: FloatArray | Categories
    ) -> FloatArray | Categories:
        """Apply operators to a value on the sorted rows."""
        self.uses_time |= bool(operators.lag or operators.difference)
        self.uses_weights |= bool(operators.spatial)
        if isinstance(value, Categories):
            if operators.spatial or operators.difference:
                raise TypeError(
                    "W() and D() need numbers, not categories; pass 0/1 columns"
                )
            if not operators.lag:
                return value
            rows = self.panel.lag_rows(operators.lag)
            return replace(value, codes=np.where(rows < 0, -1, value.codes[rows]))
        if operators.spatial and self.matrix is None:
            raise ValueError("W() in a formula needs one weights matrix")
        spatial_lag = partial(self.panel.spatial_lag, matrix=self.matrix)
        return operators.apply(value, spatial_lag, self.panel.lag)

    @staticmethod
    def _parse(code: str) -> ast.expr:
        try:
            return ast.parse(code, mode="eval").body
        except SyntaxError:
            quote = (
                f"write a column whose name is not a Python identifier as Q({code!r})"
            )
            message = f"cannot read {code!r} in the formula"
            raise ValueError(with_hints(message, hints(code) or [quote])) from None

    def _run(self, code: str) -> Any:
        # Calls are rewritten, so a column or variable named L, D, W or C hides nothing.
        tree = ast.Expression(self._parse(code))
        names: dict[str, Any] = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                function = self._function(node, node.func.id)
                if function is not None:
                    node.func.id = f"_call_{len(names)}"
                    names[node.func.id] = function
        if self.namespace is not None:
            tree = ast.fix_missing_locations(_Watch().visit(tree))
            names["_caret"] = partial(_exclusive_or, code)
            names["_compared"] = partial(self._note_missing, code)
        used = _free_names(tree) - names.keys()
        names.update({name: self._look_up(name) for name in sorted(used)})
        try:
            return eval(compile(tree, "<formula>", "eval"), names)
        except TooLargeError:
            raise
        except _FAILURES as error:
            for name in sorted(used & self.columns.keys()):
                refuse_numbers_as_text(self.columns[name], name)
            message = f"cannot evaluate {code!r} in the formula: {error}"
            raise ValueError(with_hints(message, hints(code))) from error

    def _note_missing(self, code: str, side: Any) -> Any:
        if (
            isinstance(side, pd.Series | np.ndarray)
            and side.shape == self.panel.order.shape
        ):
            rows = np.asarray(pd.isna(side))[self.panel.order]
            self.compared_missing[code] = rows | self.compared_missing.get(code, False)
        return side

    def refuse_unknown_names(self, codes: list[str]) -> None:
        """Name at once all that the formula uses and nothing defines."""
        unknown, advice = [], []
        for code in dict.fromkeys(codes):
            tree = self._parse(code)
            ours = {
                node.func.id
                for node in ast.walk(tree)
                if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            } & {*_OPERATORS}
            names = [n for n in sorted(_free_names(tree) - ours) if not self._knows(n)]
            unknown += names
            advice += hints(code, names) if names else []
        if unknown:
            raise ValueError(with_hints(self._unknown(unknown), advice))

    def _knows(self, name: str) -> bool:
        places = (
            self._spellings,
            self.frame.index.names,
            self.scope,
            self.namespace or {},
        )
        return any(name in place for place in (*places, _PATSY_NAMES, vars(builtins)))

    def _unknown(self, names: list[str]) -> str:
        names = list(dict.fromkeys(names))
        return (
            f"the formula uses {list_some(names)}, which {'is' if len(names) == 1 else 'are'} "
            f"neither a variable in scope nor a column; the data have {list_some(self.frame, 20)}"
        )

    def _function(self, call: ast.Call, name: str) -> Callable[..., Any] | None:
        if name in _OPERATORS:
            operators = self._add_operator(Operators(), call)
            return lambda value, *_, **__: self._operate(operators, value, name)
        if name == "C":
            return _categories
        if name == "Q":
            return self._look_up
        if name == "I":
            return patsy.builtins.I
        function = self._outside_data(name)
        factory = getattr(function, "__patsy_stateful_transform__", None)
        if factory is None:
            return function
        key = ast.unparse(call)
        return lambda *args, **kwargs: self._transform(key, factory, args, kwargs)

    def _operate(self, operators: Operators, value: Any, name: str) -> Any:
        result = self.apply(operators, self._sorted(value, f"the argument of {name}()"))
        if isinstance(result, Categories):
            return replace(result, codes=self.panel.unsort(result.codes))
        result = self.panel.unsort(result)
        return (
            pd.Series(result[:, 0], self.frame.index)
            if result.shape[1] == 1
            else result
        )

    def _transform(
        self, key: str, factory: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Run a stateful transform on complete rows: one NaN would spoil them all."""
        size = len(self.frame)
        by_row = [np.shape(arg)[:1] == (size,) for arg in args]
        rows = self.panel.order
        for arg, is_data in zip(args, by_row, strict=True):
            if is_data:
                rows = rows[
                    ~pd.isna(np.asarray(arg)).reshape(size, -1).any(axis=1)[rows]
                ]
        if rows.size == 0:
            return np.full(size, np.nan)
        args = tuple(
            np.asarray(a)[rows] if d else a for a, d in zip(args, by_row, strict=True)
        )
        transform = factory()
        if key not in self.scope:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            # patsy's transforms refuse to be pickled; their attributes do not.
            self.scope[key] = {k: _portable(v) for k, v in vars(transform).items()}
        vars(transform).update(self.scope[key])
        values = np.asarray(transform.transform(*args, **kwargs), dtype=float)
        result = np.full((size, *values.shape[1:]), np.nan)
        result[rows] = values
        return result

    def _look_up(self, name: str) -> Any:
        if name not in self.frame.columns:
            name = self._spellings.get(name, name)
        if name not in self.columns:
            column = find_column(self.frame, name)
            if column is None:
                value = self._outside_data(name)
                if value is None and name not in self.scope:
                    raise ValueError(self._unknown([name]))
                return value
            self.columns[name] = self._read_column(column)
        return self.columns[name]

    def _read_column(self, column: pd.Series) -> pd.Series:
        panel = self.panel
        if column.name == panel.periods.name and panel.periods.dtype.kind in "if":
            # Years that arrived as text or floats enter a formula as plain years.
            years = panel.unsort(panel.periods.to_numpy()[panel.period])
            return pd.Series(years, column.index, name=column.name)
        column = plain_column(column)
        if column.name == panel.periods.name and column.dtype == object:
            # So do coded quarters that arrived as text.
            numbers = pd.to_numeric(column, errors="coerce")
            coded = isinstance(panel.periods, pd.PeriodIndex) and not numbers.hasnans
            return numbers if coded else column
        return column

    def _outside_data(self, name: str) -> Any:
        if (
            self.namespace is not None
            and name not in self.scope
            and name in self.namespace
        ):
            self.scope[name] = self.namespace[name]
        if name in self.scope:
            return self.scope[name]
        return _PATSY_NAMES.get(name, getattr(builtins, name, None))

    def _sorted(self, value: Any, code: str) -> FloatArray | Categories:
        index = self.frame.index
        if type(value).__name__ == "_CategoricalBox":  # From patsy's own C.
            value = _categories(value.data, value.contrast, value.levels)
        size = np.shape(value.codes if isinstance(value, Categories) else value)
        if size[:1] != (len(index),) or len(size) > 2:
            raise ValueError(
                f"{code!r} must give one value for each of the {len(index)} rows of the "
                f"data; got {type(value).__name__} of shape {size}"
            )
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(
            index
        ):
            if not (value.index.is_unique and index.isin(value.index).all()):
                raise ValueError(f"{code!r} has another index than the data")
            value = value.reindex(index)
        plain = isinstance(value, pd.Series | np.ndarray) and value.dtype == np.float64
        if not (plain or isinstance(value, Categories)) and len(size) == 1:
            value = plain_column(pd.Series(value))
            if value.dtype == object:
                refuse_numbers_as_text(value, code)
            elif value.dtype.kind in "Mmc":
                raise TypeError(
                    f"{code!r} has dtype {value.dtype}; convert it to numbers"
                )
            if value.dtype.kind not in "if":
                value = _categories(value)
        if isinstance(value, Categories):
            return replace(value, codes=value.codes[self.panel.order])
        numbers = np.asarray(value, dtype=float).reshape(len(index), -1)[
            self.panel.order
        ]
        self._refuse_extremes(numbers, code)
        return numbers

    def _refuse_extremes(self, numbers: FloatArray, code: str) -> None:
        largest = np.fmax.reduce(np.abs(numbers), axis=1, initial=0)
        if (huge := largest > LARGEST).any():
            row = int(huge.argmax())
            units = self.panel.entities[np.unique(self.panel.unit[huge])]
            where = self.panel.describe(row)
            where += f", and in {huge.sum() - 1} more row(s)" * int(huge.sum() > 1)
            raise units_error(
                f"{code!r} is infinite for {where}"
                if np.isinf(largest[row])
                else f"{code!r} is of the size {largest[row]:.3g} for {where}, too large to "
                "square; if that is a code for no data, make it NaN, or else rescale the column",
                units,
            )
        if self.namespace is not None and 0 < largest.max() < 1 / LARGEST:
            raise ValueError(
                f"{code!r} is at most {largest.max():.3g}, too small to square; rescale it"
            )
