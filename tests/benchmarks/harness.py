"""Timing, peak memory, calls to R, and the line that each benchmark prints."""

import json
import multiprocessing
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support import quiet

R_PRELUDE = """
best_time <- function(f, repeats = 3) {
  min(sapply(seq_len(repeats), function(i) {
    start <- Sys.time()
    f()
    as.numeric(Sys.time() - start, units = "secs")
  }))
}
finish <- function(...) {
  jsonlite::write_json(list(...), "result.json", auto_unbox = TRUE, digits = NA)
}
"""


def best_time(function, repeats=5):
    """The shortest wall time of some calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def cpu_time(function, repeats=1):
    """The shortest CPU time of some calls, in seconds, without the package's warnings."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        with quiet():
            function()
        times.append(time.process_time() - start)
    return min(times)


def run_r(script, **frames):
    """Run R code on named data frames; return what it passes to ``finish(...)``."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [R_PRELUDE]
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(f'{name} <- read.csv("{name}.csv")')
        Path(folder, "run.R").write_text("\n".join([*lines, script]))
        done = subprocess.run(
            ["Rscript", "run.R"], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"R failed:\n{done.stderr}")
        return json.loads(Path(folder, "result.json").read_text())


def _measured(function, args):
    result = function(*args)
    # Unlike ru_maxrss, this does not inherit the parent's peak. Linux only.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return result, int(peak) * 1024 / 1e9


def in_new_process(function, *args):
    """A module-level function's result, and its whole process's peak memory in GB."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (function, args))


def report(name, value, *, at_least=None, at_most=None, unit="x", detail=""):
    """Print a figure beside its target."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
    verdict = "met" if met else "MISSED"
    print(
        f"{name}: {value:,.2f}{unit} (target {target}{unit}, {verdict}) {detail}",
        flush=True,
    )


def report_speedup(name, ours, peer, at_least):
    """Print how many times faster we are, from two times in seconds."""
    report(
        name,
        peer / ours,
        at_least=at_least,
        detail=f"ours {ours:.4g} s, peer {peer:.4g} s",
    )
