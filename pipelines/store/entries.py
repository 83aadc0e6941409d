"""The files that streams write: for each group, one for each stream of files and each run that only adds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import corestream
from corestream.coders._sealed import seal, unseal
from corestream.pipelines.results.groups import Group
from corestream.pipelines.results.trace import Stretches
from corestream.pipelines.storage.folder import Folder
from corestream.pipelines.store.layout import counts, group_in, key_digest, skipped_in
from corestream.transforms._tally import Skipped, Tally

SUFFIX = ".entry"
# Holds a whole label, unless it lists hundreds of files.
_LABEL_BYTES = 16 << 10


class EntryPart(NamedTuple):
    """One summary of some of a group's rows, and where it lies in its file."""

    n_rows: int
    skipped: Skipped
    offset: int
    length: int
    # The checkpoint or the run that wrote it. None for a batch run, and for the first release.
    writer: str | None = None
    # The rows of files that it holds, where its engine kept a trace.
    read: Stretches | None = None
    # The streams of files that have written its entry, by the names that `Kin` gives them.
    streams: tuple[str, ...] = ()


def entry_name(group: Group, run: str | None = None) -> str:
    """The file that takes the place of a group's batch rows, or else that which a stream or run adds."""
    window = "" if group.start is None else f"_{group.start}"
    return key_digest(group.key) + window + ("" if run is None else f".{run}") + SUFFIX


def only_adds(name: str) -> bool:
    """Whether an entry adds to its period's manifest. The others take the place of their group there."""
    return "." in name.removesuffix(SUFFIX)


def packed(
    tally: Tally, writer: str | None, read: Stretches | None = None, *, compact: bool = False
) -> tuple[EntryPart, bytes]:
    """A tally as a part and its bytes. They are empty if it had only bad rows."""
    data = b"" if tally.summary is None else corestream.dumps(tally.summary, compact=compact)
    return EntryPart(tally.n_rows, tally.skipped, 0, len(data), writer, read), data


def write_entry(folder: Folder, path: str, group: Group, parts: Sequence[tuple[EntryPart, bytes]]) -> None:
    listed = [
        counts(part.skipped, part.n_rows)
        | {"length": len(data), "writer": part.writer, "read": part.read, "streams": part.streams}
        for part, data in parts
    ]
    folder.write(path, seal(group._asdict() | {"parts": listed}), *(data for _, data in parts))


def read_label(file: Any) -> tuple[Group, list[EntryPart]]:
    """Whose an open entry is, and its parts. The summaries are left unread."""
    size, start = file.size(), b""
    while b"\n" not in start and len(start) < size:
        start += file.read_at(min(max(_LABEL_BYTES, len(start)), size - len(start)), len(start))
    offset = start.index(b"\n") + 1
    fields, parts = unseal(start[:offset]), []
    # In version 1 the label is that of the one summary, which fills the rest of the file.
    for part in fields.get("parts") or [fields | {"length": size - offset}]:
        origin = part.get("writer"), part.get("read"), tuple(part.get("streams", ()))
        parts.append(EntryPart(part["n_rows"], skipped_in(part), offset, part["length"], *origin))
        offset += part["length"]
    if offset != size:
        raise ValueError("an entry is cut short")
    return group_in(fields), parts


def bytes_of(file: Any, part: EntryPart) -> bytes:
    return bytes(file.read_at(part.length, part.offset)) if part.length else b""


def tally_of(file: Any, parts: Iterable[EntryPart]) -> Tally:
    """Some parts of an open file, merged."""
    whole = Tally()
    for part in parts:
        whole.absorb(Tally(corestream.loads(bytes_of(file, part)) if part.length else None, part.skipped))
    return whole
