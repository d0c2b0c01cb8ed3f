"""Speed as ratios to peers. Run one with ``python -m tests.benchmarks.<name>``."""

import os

# Set before NumPy loads, and inherited by R.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
