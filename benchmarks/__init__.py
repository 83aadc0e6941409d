"""Speed, memory and accuracy, measured beside peers. Run one as `python -m benchmarks.<name> [part...]`."""

import os
import sys

from corestream.kernels.native.levels import LEVELS, levels_here

# Many workers have no AVX-512, so our kernels and everyone's BLAS go without it, here and in child processes.
# Tests that borrow a table from here are left alone.
if sys.argv[0] == "-m" and "avx512" in levels_here():
    os.environ.setdefault("NUMBA_CPU_NAME", LEVELS["avx2"].cpu)
    os.environ.setdefault("NUMBA_CPU_FEATURES", LEVELS["avx2"].features)
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
    levels_here.cache_clear()
