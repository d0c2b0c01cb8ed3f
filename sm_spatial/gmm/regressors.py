"""What each column of the design is a term of."""

from dataclasses import dataclass

from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray


@saveable("gmm.regressor")
@dataclass(frozen=True)
class Regressor:
    """A column, as operators on a variable. An interaction or a dummy is its own variable."""

    name: str
    term: str
    variable: str
    operators: Operators


def describe_columns(sample: Sample) -> tuple[list[Regressor], dict[str, FloatArray]]:
    """The design's columns, and each variable's values on the sorted rows."""
    design, values = sample.design, {}
    regressors: list[Regressor] = []
    for term in design.terms:
        factor = design.factors[term.factors[0]]
        plain = len(term.factors) == 1 and factor.levels is None
        for j, name in enumerate(term.columns):
            if plain:
                variable = factor.variable + name.removeprefix(factor.name)
                values[variable] = sample.variables[factor.variable][:, j]
            else:
                variable = name
                values[variable] = sample.exog[:, len(regressors)]
            operators = factor.operators if plain else Operators()
            regressors.append(Regressor(name, term.name, variable, operators))
    return regressors, values
