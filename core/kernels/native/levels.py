"""The kinds of x86-64 processor that kernels are compiled for, and which of them this one can run."""

import os
import sys
from contextlib import suppress
from functools import cache
from typing import NamedTuple

# The one system on which these objects have been run.
IS_SUPPORTED = sys.platform == "linux" and os.uname().machine == "x86_64" and sys.maxsize > 1 << 32


class Level(NamedTuple):
    cpu: str  # and `features`, as LLVM names them
    features: str
    flags: str  # all that those imply, as Linux names them


_AVX2 = "cx16 lahf_lm popcnt pni ssse3 sse4_1 sse4_2 avx avx2 bmi1 bmi2 f16c fma abm movbe xsave"
_AVX512 = f"{_AVX2} avx512f avx512bw avx512cd avx512dq avx512vl"
# The best comes first.
LEVELS = {
    "avx512vnni": Level("x86-64-v4", "+avx512vnni", f"{_AVX512} avx512_vnni"),
    "avx512": Level("x86-64-v4", "", _AVX512),
    "avx2": Level("x86-64-v3", "", _AVX2),
    "sse2": Level("x86-64", "", ""),
}


@cache
def levels_here() -> list[str]:
    """The names of the levels that this processor has, the best first; none above numba's own target."""
    flags: set[str] = set()
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
        flags.update(next((line for line in lines if line.startswith("flags")), "").split())
    found = [name for name, level in LEVELS.items() if flags.issuperset(level.flags.split())]
    cpus, target = [LEVELS[name].cpu for name in found], os.environ.get("NUMBA_CPU_NAME", "")
    return found[cpus.index(target) :] if target in cpus else found
