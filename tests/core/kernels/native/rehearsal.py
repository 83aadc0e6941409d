"""Run the commands on the usual kinds of table, and print the kernels that they call: `make kernels`."""

import json
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import feather, parquet

from corestream.jobs.cli import main
from corestream.kernels.jit import Kernel

NUMBERS = "--columns a,b,c,d,e,f,g,h"
COMMANDS = (
    f"cluster few {NUMBERS} --k 3",
    f"cluster few {NUMBERS} --k 3 --z 1",
    f"cluster many {NUMBERS} --k 8 --size 300 --exact --output model",
    f"cluster many {NUMBERS} --k 8 --size 300 --z 1 --scale standard --save saved --compact",
    f"elbow many {NUMBERS} --k 2:4 --size 300",
    "predict many --model model --output labels.csv",
    "drift many --model model",
    "cluster many --k 4 --size 300 --scale standard --categorical auto --impute mean --exact --output mixed",
    "predict many.arrow --model mixed --output labels.csv",
    "cluster wide --k 600 --size 2000 --effort fast --normalize --output large",
    "cluster wide --k 600 --memory 45M --effort fast",
    "cluster apart --k 600 --size 2000 --effort fast",
    "predict wide --model large --approximate --output labels.csv",
    f"regress many {NUMBERS} --target y --size 500 --exact",
    f"regress many {NUMBERS} --target y --size 500 --p 2",
    "regress many --target y --size 2000 --categorical kind,shop --quantile 0.9",
    f"center many {NUMBERS} --size 300",
    f"subspace many {NUMBERS} --k 2 --size 300",
)


def write_tables(folder, dtype):
    rng, n = np.random.default_rng(0), 40_000
    columns = {name: rng.normal(size=n).astype(dtype) for name in "abcdefghy"}
    table = pa.table(
        columns | {"kind": rng.choice(["x", "y"], n), "shop": rng.integers(90, size=n).astype(str)}
    )
    # Centers that lie in far clouds are searched in int16, and others in bytes.
    values = rng.normal(size=(12_000, 256)).astype(dtype)
    wide, apart = (
        pa.table({"vector": pa.FixedSizeListArray.from_arrays(each.ravel(), 256)})
        for each in (values, values + 9 * np.sign(values[:, :1]))
    )
    for name, rows in (("few", table[:200]), ("many", table), ("wide", wide), ("apart", apart)):
        parquet.write_table(rows, folder / name, use_dictionary=["kind", "shop", "y"])
    feather.write_feather(table, folder / "many.arrow")


def used_kernels():
    for dtype in (np.float32, np.float64):
        with tempfile.TemporaryDirectory() as folder:
            write_tables(Path(folder), dtype)
            names = {
                "few",
                "many",
                "many.arrow",
                "wide",
                "apart",
                "model",
                "mixed",
                "large",
                "saved",
                "labels.csv",
            }
            for command in COMMANDS:
                words = command.split()
                with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as said:
                    status = main([f"{folder}/{word}" if word in names else word for word in words])
                assert status == 0, f"{command}: {said.getvalue()}"
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("corestream.kernels.")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    return sorted({f"{kernel.name} {json.dumps(kinds)}" for kernel in kernels for kinds in kernel.used})


if __name__ == "__main__":
    print(*used_kernels(), sep="\n")
