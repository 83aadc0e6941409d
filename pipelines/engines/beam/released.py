"""The names under which the first release pickled classes into a running stream's state.

Beam's own coders unpickle that state when the job is updated, so each old name must still be importable.
A class that is kept in state, and then moves, gets a line here.
"""

import sys
from importlib import import_module
from types import ModuleType

_FORMATS = ("arrow", "csv", "jsonl", "libsvm", "npy", "npz", "parquet")
# From the released name, below `corestream.pipelines`, to today's, below `corestream`.
_MOVED = {
    "grouping.Tally": "transforms._tally.Tally",
    "grouping.Piece": "pipelines.engines.cutting.Piece",
    "job.Group": "pipelines.results.groups.Group",
    "files.File": "pipelines.storage.files.File",
    "beam.watching._Place": "pipelines.engines.beam.watching._Place",
    "readers.source.Split": "pipelines.readers.sources.files.Split",
    "readers.formats.table.Part": "pipelines.readers.formats.reader.Part",
    "readers.inputs.Input": "pipelines.readers.raw.inputs.Input",
    "readers.conventions.Conventions": "pipelines.readers.notation.conventions.Conventions",
    "readers.records.Grammar": "pipelines.readers.raw.records.Grammar",
} | {
    f"readers.formats.{kind}.{kind.title()}Table": f"pipelines.readers.formats.{kind}.{kind.title()}Reader"
    for kind in _FORMATS
}


def keep_old_names() -> None:
    """Make each old name lead to its class. Every worker does so, as it loads the first of our steps."""
    for old, new in _MOVED.items():
        old_module, old_name = f"corestream.pipelines.{old}".rsplit(".", 1)
        module, name = f"corestream.{new}".rsplit(".", 1)
        try:
            home = import_module(old_module)
        except ModuleNotFoundError:
            home = sys.modules[old_module] = ModuleType(old_module)
        setattr(home, old_name, getattr(import_module(module), name))
