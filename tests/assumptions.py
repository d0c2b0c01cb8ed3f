"""The record by which each model shows a row of ``checks()`` fail, pass and be cured.

Each ``tests/<model>/violations.py`` lists its ``TRIALS``. ``test_checks.py`` runs each
once, and ``simulations/test_checks.py`` counts false alarms and hits over many seeds.
"""

from collections.abc import Callable
from typing import NamedTuple


class Trial(NamedTuple):
    """Three functions of a seed that each return fitted results."""

    model: str
    check: str
    met: Callable  # The data meet the assumption.
    broken: Callable  # They break it.
    advised: Callable  # The broken data, fitted as the advice says.
    advice: str  # Words that the advice must hold.
    cured: bool = True  # Whether the row no longer fails after that.
    design: str = ""  # How the data break it, in a few words for the manual.
    runs: int = 200  # Seeds in the simulation.
    seed: int = 0  # The seed of the default test.

    def __str__(self):
        return f"{self.model}-{self.check}"
