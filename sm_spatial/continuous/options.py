"""Read the model's options into a specification."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Specification
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import (
    as_tuple,
    check_choice,
    check_float,
    check_names,
    independent_columns,
    list_some,
    show,
)

_COVARIANCES = ("diffusion", "initial_cov", "random_cov", "random_initial_cov")


def _read_states(variables: list[str], indicators: Any) -> dict[str, list[int]]:
    """Each state's variables, marker first; states follow the order of the formula."""
    if not isinstance(indicators, Mapping | None):
        raise TypeError(
            "indicators must map each latent state to its columns, as in "
            f"{{'activity': ['gdp', 'jobs']}}; got {indicators!r}"
        )
    states: dict[str, list[int]] = {}
    taken: set[str] = set()
    for state, columns in (indicators or {}).items():
        if not isinstance(state, str):
            raise TypeError(f"a state's name must be text; got {state!r}")
        names = check_names(columns, f"indicators[{state!r}]", variables)
        if not names:
            raise ValueError(f"the state {show(state)} has no indicator")
        if twice := taken.intersection(names):
            raise ValueError(
                f"{list_some(sorted(twice))} indicates more than one state"
            )
        if state in variables and state not in names:
            raise ValueError(
                f"the state {show(state)} is named like a variable that does not measure it"
            )
        taken.update(names)
        states[state] = [variables.index(name) for name in names]
    states |= {name: [j] for j, name in enumerate(variables) if name not in taken}
    return dict(sorted(states.items(), key=lambda item: min(item[1])))


def _read_noisy(
    variables: list[str], states: dict[str, list[int]], measurement_error: Any
) -> list[int]:
    named = check_names(measurement_error, "measurement_error", variables)
    noisy = {variables.index(name) for name in named}
    for state, columns in states.items():
        exact = [j for j in columns if j not in noisy]
        if len(exact) == len(columns) > 1:
            noisy.update(columns)
        elif len(exact) > 1:
            raise ValueError(
                f"{list_some(variables[j] for j in exact)} cannot all measure {show(state)} "
                "exactly; leave at most one of them out of measurement_error"
            )
    return sorted(noisy)


def specify(
    variables: list[str],
    inputs: list[str],
    data: Observations,
    *,
    measurement_error: Any,
    random_intercepts: Any,
    indicators: Any,
    initial: Any,
    has_intercept: bool,
    has_rho: bool,
) -> Specification:
    """Check the options, and settle what the first wave can tell."""
    states = _read_states(variables, indicators)
    state_of = {j: i for i, columns in enumerate(states.values()) for j in columns}
    owner = {variables[j]: i for j, i in state_of.items()}
    owner |= {state: i for i, state in enumerate(states)}
    random = check_names(as_tuple(random_intercepts), "random_intercepts", owner)
    check_choice(initial, "initial", ("free", "stationary"))
    first = data.exog[data.is_first]
    if len(first) == 1:
        if random:
            raise ValueError("random intercepts need several units; the data have one")
        initial = "conditional" if initial == "free" else initial
    # An input that is the same for all units at the start cannot shift their start.
    differences = first[:, 1:] - first[0, 1:]
    differences[np.abs(differences) < 1e-12 * np.abs(first[0, 1:])] = 0
    return Specification(
        variables,
        list(states),
        inputs,
        [state_of[j] for j in range(len(variables))],
        [columns[0] for columns in states.values()],
        _read_noisy(variables, states, measurement_error),
        sorted({owner[name] for name in random}),
        independent_columns(differences.T @ differences),
        initial,
        has_intercept,
        has_rho,
    )


def read_values(spec: Specification, given: Any, role: str) -> FloatArray:
    """Values by parameter name, in the order of ``params``, with NaN for the rest."""
    if not isinstance(given, Mapping | pd.Series | None):
        raise TypeError(f"{role} must map parameter names to values; got {given!r}")
    place = {p.alias: i for i, p in enumerate(spec.parameters)}
    place |= {name: i for i, name in enumerate(spec.names)}
    values = np.full(len(spec.names), np.nan)
    for name, value in () if given is None else given.items():
        if name not in place:
            raise ValueError(
                f"{role} names {show(name)}, which the model does not have; its parameters "
                f"are {list_some(spec.names, 60)}"
            )
        i, number = place[name], check_float(value, f"{role}[{name!r}]")
        parameter = spec.parameters[i]
        if values[i] != number and not np.isnan(values[i]):
            raise ValueError(f"{role} gives {show(parameter.name)} two values")
        is_variance = parameter.kind == "error_var" or (
            parameter.kind in _COVARIANCES and parameter.place == parameter.mirror
        )
        if is_variance and number < 0:
            raise ValueError(f"{show(name)} is a variance; {role} sets it to {value}")
        values[i] = number
    return values


def read_fixed(spec: Specification, given: Any) -> FloatArray:
    """The fixed values. A variance of zero takes its covariances with it."""
    system = spec.system(read_values(spec, given, "fixed"))
    for cov in (system.diffusion, system.initial_cov):
        zero = cov.diagonal() == 0
        cov[np.isnan(cov) & (zero | zero[:, None])] = 0
        variances = np.outer(cov.diagonal(), cov.diagonal())
        tied = (zero | zero[:, None]) & (cov != 0)
        if spec.initial == "stationary" and cov is system.initial_cov:
            tied[: spec.n] = tied[:, : spec.n] = False
        if (tied | (cov**2 > variances * (1 + 1e-12))).any():
            raise ValueError(
                "fixed sets a covariance larger than its variances allow, so the matrix "
                "would not be positive semidefinite"
            )
    return system.values[spec.places]
