"""Build the Cython kernels. Everything else is declared in pyproject.toml."""

import multiprocessing
import os
import re
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march, no fast-math and no fused multiply-add, which is the default on ARM: a wheel
# must run, and round alike, on any processor.
FLAGS = (
    ["/O2", "/fp:precise"]
    if sys.platform == "win32"
    else ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=off"]
)

FORKS = multiprocessing.get_start_method() == "fork"

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[source.parent.as_posix()],
        depends=[header.as_posix() for header in source.parent.glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("sm_spatial").rglob("*.pyx"))
]

# A package index cannot follow links into the repository, so there they become text.
readme = Path("README.md").read_text(encoding="utf-8")
readme = re.sub(
    r"\[([^]]+)\]\((?!http)[^)]+\)", r"\1", re.sub(r"!\[.*\)\n", "", readme)
)

setup(
    long_description=readme,
    long_description_content_type="text/markdown",
    options={"build_ext": {"parallel": os.cpu_count()}},
    ext_modules=cythonize(
        extensions,
        # Without fork, each worker would run this file again.
        nthreads=(os.cpu_count() or 1) if FORKS else 0,
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
)
