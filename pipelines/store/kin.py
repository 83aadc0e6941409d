"""Which of a store's streams may have read the same files: those whose folders overlap.

Their rows must not be added up, and those of all other streams must be. A store notes the folders of each.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from corestream.coders._sealed import seal, unseal
from corestream.pipelines.results.saved import understood
from corestream.pipelines.storage.folder import Folder, explained
from corestream.pipelines.store.entries import EntryPart
from corestream.pipelines.store.layout import STREAMS

_SUFFIX = ".folders"
_PASSWORD = re.compile(r"(?<=://)[^/@]*:[^/@]*@")

Record = dict[str, Any]


@dataclass(frozen=True)
class Kin:
    """One stream's view of the others, as they were when it began. Blank for input that is not files."""

    name: str | None = None
    # Itself, and the streams that share a folder with it.
    sharing: frozenset[str] = frozenset()
    # Itself first, then all whose entries may have passed to one of those, or to its checkpoint.
    related: tuple[str, ...] = ()
    # The folders of the rest, if this stream is new to the store.
    strangers: tuple[str, ...] = ()
    record: bytes = b""

    @classmethod
    def of(cls, store: Folder, folders: Sequence[str], checkpoint: str | None) -> Kin:
        folders = sorted(_PASSWORD.sub("", folder) for folder in folders)
        name, records = _digest(folders), _records(store)
        is_new, used = name not in records, set(records.get(name, {}).get("checkpoints", ()))
        used.update([] if checkpoint is None else [_digest(checkpoint)])
        records[name] = own = {"folders": folders, "checkpoints": sorted(used)}
        related, rest = [name], sorted(set(records) - {name})
        for known in related:
            related += (linked := [other for other in rest if _are_linked(records[known], records[other])])
            rest = [other for other in rest if other not in linked]
        sharing = frozenset(other for other in related if _overlap(own, records[other]))
        strangers = {folder for other in set(records) - sharing for folder in records[other]["folders"]}
        return cls(name, sharing, tuple(related), tuple(sorted(strangers)) * is_new, seal(own))

    def may_have_read(self, parts: Sequence[EntryPart], writers: Collection[str | None]) -> bool:
        """Whether this stream's rows may be among those of an entry. One checkpoint can change folders."""
        return any(
            not part.streams or part.writer in writers or not self.sharing.isdisjoint(part.streams)
            for part in parts
        )

    def register(self, store: Folder) -> None:
        """Before the first entry that bears its name."""
        if self.name is not None and store.read(path := f"{STREAMS}/{self.name}{_SUFFIX}") != self.record:
            store.write(path, self.record)


def _records(store: Folder) -> dict[str, Record]:
    records = {}
    with explained("read the store", store.url):
        for name in store.names(STREAMS, _SUFFIX):
            with understood(f"{STREAMS}/{name} of {store.url}"):
                fields = unseal(store.read(f"{STREAMS}/{name}") or b"")
                records[name.removesuffix(_SUFFIX)] = {key: fields[key] for key in ("folders", "checkpoints")}
    return records


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _are_linked(one: Record, other: Record) -> bool:
    return _overlap(one, other) or not set(one["checkpoints"]).isdisjoint(other["checkpoints"])


def _overlap(one: Record, other: Record) -> bool:
    """Whether a folder of one is, or lies inside, a folder of the other."""
    pairs = (sorted(pair, key=len) for pair in product(one["folders"], other["folders"]))
    return any(f"{inner}/".startswith(f"{outer}/") for outer, inner in pairs)
