"""What the checks add to each fit, at 200 and at 25,000 units. Name models to run only those."""

import importlib
import sys
import time
from unittest import mock

from sm_spatial.base.checks import Checked
from tests.benchmarks.harness import cpu_time, report
from tests.support import ROOT


def added_share(fit):
    """The CPU time in the checks' measures and rules, over that of the rest; and the whole."""
    spent = []

    def timed(method):
        def run(self):
            start = time.process_time()
            result = method(self)
            spent.append(time.process_time() - start)
            return result

        return run

    names = "_measure", "_warn_of_failed_checks"
    with mock.patch.multiple(Checked, **{n: timed(getattr(Checked, n)) for n in names}):
        whole = cpu_time(fit)
    return sum(spent) / (whole - sum(spent)), whole


def main():
    for model in sys.argv[1:] or sorted(
        p.parent.name for p in ROOT.glob("tests/*/costs.py")
    ):
        for label, n_units, fit in importlib.import_module(
            f"tests.{model}.costs"
        ).cases():
            runs = sorted(added_share(fit) for _ in range(5 if n_units < 1000 else 1))
            share, seconds = runs[len(runs) // 2]
            # The cointegration test's rows draw their own bootstrap, under a rejection.
            limit = 60 if label == "cointegration test" else 25
            name = f"{label}, {n_units:,} units"
            report(
                name, 100 * share, at_most=limit, unit="%", detail=f"of {seconds:.3g} s"
            )


if __name__ == "__main__":
    main()
