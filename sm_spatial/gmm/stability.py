"""What is said of a recursion that is unstable or inadmissible."""

from collections.abc import Callable
from typing import Any

from sm_spatial.base.checks import Check, Verdict
from sm_spatial.gmm.core.dynamics import Dynamics
from sm_spatial.tools.exceptions import StabilityWarning


def stability_doubt(dynamics: Dynamics, long_run: bool = True) -> str | None:
    """What is wrong with a recursion, in words that fit into a warning."""
    if dynamics.spectrum is not None and not dynamics.is_admissible:
        low, high = dynamics.spectrum.bounds
        return (
            f"the spatial lag coefficient {dynamics.rho:.4g} is inadmissible: it lies outside "
            f"({low:.4g}, {high:.4g}), where I - rho W is invertible"
        )
    if long_run and not dynamics.is_stable:
        return f"the model is unstable: its largest root is {dynamics.max_root():.4g}, not below 1"
    return None


def stability_check(
    applies: Callable[[Any], bool], cure: Callable[[Any], str]
) -> Check:
    """The row ``stability``; ``cure`` gives the end of its advice from the results."""

    def rule(res: Any) -> Verdict:
        dynamics = res._spec.dynamics(res.params)
        if dynamics.is_stable:
            # A bound often settles this, and the root itself can cost as much as the fit.
            return Verdict(True, lambda: res.max_root)
        trouble = "The model is unstable"
        figure = f"largest root {res.max_root:.4g}"
        if not dynamics.is_admissible:
            low, high = dynamics.spectrum.bounds
            trouble = (
                f"The spatial lag is inadmissible, outside ({low:.4g}, {high:.4g})"
            )
            figure = f"rho = {dynamics.rho:.4g}"
        advice = (
            f"{trouble}, so long-run effects and forecasts mean little; {cure(res)}."
        )
        return Verdict(False, res.max_root, advice=advice, figure=figure)

    return Check(
        "stability",
        "a shock dies out",
        rule,
        applies,
        category=StabilityWarning,
        in_tables=True,
    )
