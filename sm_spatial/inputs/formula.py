"""Read a formula's text, and tell a user of Stata or R how we spell what they wrote."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import patsy
import patsy.parse_formula

MOST_TERMS = 10_000
_NAME = r"([^\W\d]\w*)"
# A pattern, and our spelling of what it matches.
_SPELLINGS = {
    rf"[Ll]\.{_NAME}": r"L(\1)",
    rf"[Ll](\d+)\.{_NAME}": r"L(\2, \1)",
    rf"[Ll]\((\d+) ?/ ?(\d+)\)\.{_NAME}": r"L(\3, \1) + ... + L(\3, \2)",
    rf"(?:LD|DL|ld|dl)\.{_NAME}": r"L(D(\1))",
    rf"(?:D2|d2)\.{_NAME}": r"D(D(\1))",
    rf"[Dd]1?\.{_NAME}": r"D(\1)",
    rf"[Ss](\d+)\.{_NAME}": r"I(\2 - L(\2, \1))",
    rf"[Ww]\.{_NAME}": r"W(\1)",
    rf"i(?:b\d+)?\.{_NAME}": r"C(\1)",
    rf"c\.{_NAME}": r"\1",
    r"(?:plm::)?(?:[Ll]ag|l)\(([^(),]+)(?:, *(?:k *= *)?1)?\)": r"L(\1)",
    r"(?:plm::)?(?:[Ll]ag|l|L)\(([^(),]+), *(?:k *= *)?(\d+) *: *(\d+)\)": (
        r"L(\1, \2) + ... + L(\1, \3)"
    ),
    r"(?:plm::)?(?:[Ll]ag|l)\(([^(),]+), *(?:k *= *)?([02-9]|\d\d+)\)": r"L(\1, \2)",
    r"(?:diff|d)\(([^(),]+)(?:, *1)?\)": r"D(\1)",
    r"(?:slag|splag)\(([^(),]+)[^()]*\)": r"W(\1)",
    r"(?:as\.)?factor\(([^(),]+)\)": r"C(\1)",
}
_FUNCTIONS = {"ln": "np.log", "lag": "L", "diff": "D", "slag": "W", "factor": "C"}
_ADVICE = {
    "TimeEffects": "for period effects pass time_effects=True where the model has it, or "
    "else write C() of the time column",
    "EntityEffects": "unit effects are no term: the GMM and cointegration models always have "
    "them; elsewhere see random_intercepts=, structure='latent' or absorb=",
    "np": "import numpy as np first",
    "lead": "there is no operator for leads; compute the column beforehand",
}
_ADVICE |= {"FixedEffects": _ADVICE["EntityEffects"], "F": _ADVICE["lead"]}


def hints(code: str, unknown: list[str] | None = None) -> list[str]:
    """Our spelling of other programs' operators in some code, and of its unknown names."""
    found, covered = [], set()
    for pattern, ours in _SPELLINGS.items():
        for match in re.finditer(rf"(?<![\w.]){pattern}", code):
            head = re.split(r"\W", match[0])[0]
            if unknown is None or head in unknown:
                found.append(f"for {match[0]} write {match.expand(ours)}")
                covered.add(head)
    for name in unknown or ():
        if name in _ADVICE:
            found.append(_ADVICE[name])
        elif name not in covered and re.search(rf"(?<![\w.]){re.escape(name)}\(", code):
            in_numpy = name in np.__all__ and callable(getattr(np, name))
            if spelling := _FUNCTIONS.get(name, f"np.{name}" * in_numpy):
                found.append(f"for {name}() write {spelling}()")
    if unknown is None and "^" in code:
        found.append("for a power write ** in place of ^, as in I(x ** 2)")
    return found


def with_hints(message: str, found: list[str]) -> str:
    """Append hints to an error's text."""
    return "; ".join([message, *dict.fromkeys(found)])


@contextmanager
def _room_to_recurse(formula: str) -> Iterator[None]:
    """Let patsy descend a long sum, which takes it several calls a term."""
    limit, levels = sys.getrecursionlimit(), 4 * sum(map(formula.count, "+-*:"))
    if levels < 300:
        yield
        return
    sys.setrecursionlimit(limit + levels)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _count_terms(node: Any, formula: str, dropped: list[tuple[str, int]]) -> int:
    """An upper limit of a parse tree's terms. Lists the powers of a single term."""
    counts = [_count_terms(part, formula, dropped) for part in node.args]
    if node.type == "**" and re.fullmatch(r"\d{1,9}", _text(node.args[1], formula)):
        power = int(_text(node.args[1], formula))
        if counts[0] == 1 and power > 1:
            dropped.append((_text(node.args[0], formula), power))
        orders = range(1, min(power, counts[0], 40) + 1)
        return sum(math.comb(counts[0], order) for order in orders)
    if node.type in (":", "*"):
        return math.prod(counts) + sum(counts) * (node.type == "*")
    return sum(counts) or 1


def dropped_powers(formula: str) -> list[tuple[str, int]]:
    """Each power of one term outside ``I()``, which patsy reads as the term itself."""
    dropped: list[tuple[str, int]] = []
    if "**" in formula:
        with _room_to_recurse(formula):
            _count_terms(patsy.parse_formula.parse_formula(formula), formula, dropped)
    return dropped


def _text(node: Any, formula: str) -> str:
    return formula[node.origin.start : node.origin.end]


def parse_formula(formula: str) -> tuple[list[str], list[list[str]]]:
    """The code of each response, and of each factor of each term; [] is the intercept."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x'; got {formula!r}")
    try:
        with _room_to_recurse(formula):
            tree = patsy.parse_formula.parse_formula(formula)
            if (count := _count_terms(tree, formula, [])) > MOST_TERMS:
                raise ValueError(
                    f"the formula expands to {count:,} terms, and the limit is "
                    f"{MOST_TERMS:,}; lower the order of its interactions"
                )
            parsed = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, AssertionError) as error:
        message = f"cannot read the formula: {str(error) or formula}"
        raise ValueError(with_hints(message, hints(formula))) from error
    if not parsed.lhs_termlist or any(len(t.factors) != 1 for t in parsed.lhs_termlist):
        raise ValueError(
            f"the formula needs a response, as in 'y ~ x'; got {formula!r}"
        )
    return (
        [term.factors[0].code for term in parsed.lhs_termlist],
        [[factor.code for factor in term.factors] for term in parsed.rhs_termlist],
    )
