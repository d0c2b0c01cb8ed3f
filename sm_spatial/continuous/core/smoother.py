"""Means, smoothed states and random draws at any rows, on the standardised scale.

A time is smoothed by inserting a row without responses. Independent units take the Kalman
smoother (Durbin and Koopman 2012). With weights, let J be the states' covariance with all
cells, and O and r the cells' precision and residuals: the mean moves by J O r, and the
covariance falls by J O J'. A draw passes each step's noise through inv(I - rho W).
"""

from dataclasses import replace

import numpy as np

from sm_spatial.continuous.core.likelihood import filter_columns
from sm_spatial.continuous.core.observations import Batches, Observations
from sm_spatial.continuous.core.parameters import Scaling
from sm_spatial.continuous.core.sparse import SparseRoute
from sm_spatial.continuous.core.system import Steps, System
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray

_OVERFLOW = "the process is explosive, and overflows at these times"


def _smooth_rows(
    system: System, data: Observations, columns: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each row's smoothed state and its variances, for independent units."""
    batches = Batches(data)
    kalman, ordered = batches.arrange(columns)
    table = Steps(system, batches.intervals).table
    value, (means, variances) = kalman.run(
        table, system.measurement, ordered, smooth=True
    )
    if not (np.isfinite(value) and np.isfinite(variances).all()):
        raise ValueError(_OVERFLOW)
    back = np.argsort(batches.order)
    return means[back], np.repeat(variances, batches.units_in_wave, axis=0)[back]


def mean_states(system: System, data: Observations) -> FloatArray:
    """Each row's expected state, given only the inputs; NaN after a missing one."""
    blank = replace(data, endog=np.full((len(data), system.shape[2]), np.nan))
    return _smooth_rows(system, blank, np.hstack([blank.endog, data.drive]))[0]


def measure(system: System, states: FloatArray) -> FloatArray:
    """The observed variables that states imply, without measurement error."""
    return states @ system.loadings.T + system.offsets


def expected(system: System, scaling: Scaling, data: Observations) -> FloatArray:
    """Each row's expected responses given only the inputs, in the data's units."""
    return scaling.in_data_units(measure(system, mean_states(system, data)))


def smooth(
    system: System,
    data: Observations,
    spectrum: Spectrum | None,
    unit: IntArray,
    time: FloatArray,
    inputs: Observations | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Means and variances of the states at (unit, time) pairs, given all the data.

    ``inputs`` are the data's rows with later ones added, and move only the means.
    """
    merged, added = (data if inputs is None else inputs).insert(unit, time)
    prior = mean_states(system, merged)[added]
    if spectrum is None:
        resid = data.endog - measure(system, mean_states(system, data))
        centered = replace(data, endog=resid, exog=np.zeros_like(data.exog))
        merged, added = centered.insert(unit, time)
        moments = _smooth_rows(system, merged, filter_columns(merged))
        deviations, variances = (part[added] for part in moments)
    else:
        times, column = np.unique(time, return_inverse=True)
        route = SparseRoute(data, spectrum, bool(system.error_var.any()))
        on_grid = route.smooth(system, times)
        deviations, variances = (part[unit, column] for part in on_grid)
    return prior + deviations, np.maximum(variances, 0)


def draw_responses(
    count: int,
    generator: np.random.Generator,
    system: System,
    data: Observations,
    spectrum: Spectrum | None,
) -> FloatArray:
    """New responses, as (draw, row, variable). With weights, rows fill a grid."""
    # The views of a system do not survive the trip to a worker.
    system = system.copy()
    intervals, step_of = data.steps
    transition, _, noise = Steps(system, intervals).split()
    sizes, vectors = np.linalg.eigh(noise)
    roots = (vectors * np.sqrt(np.maximum(sizes, 0))[:, None]) @ vectors.swapaxes(1, 2)
    states = roots[step_of] @ generator.standard_normal(
        (len(data), system.shape[0], count)
    )
    if spectrum is not None:
        wide = states.reshape(spectrum.size, -1)
        states = Resolvent(spectrum, system.rho).solve(wide).reshape(states.shape)
    by_wave = np.argsort(data.wave, kind="stable")
    for rows in np.split(by_wave, np.cumsum(np.bincount(data.wave))[:-1])[1:]:
        states[rows] += transition[step_of[rows]] @ states[rows - 1]
    signal = measure(system, states.transpose(2, 0, 1) + mean_states(system, data))
    return signal + np.sqrt(system.error_var) * generator.standard_normal(signal.shape)
