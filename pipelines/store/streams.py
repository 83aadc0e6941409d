"""How a stream writes to a store, so that a restart neither loses stored rows nor doubles them.

A stream of files has an entry for each group, which is never replaced by fewer rows, and adds to those of
other folders. Rows that cannot be read again have an entry for each run, which no other run touches. The rows
of a batch run may be any stream's, so one common entry takes their place. docs/streams.md gives the rules.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from corestream.pipelines.calendar.windows import to_datetime
from corestream.pipelines.results.groups import Group
from corestream.pipelines.results.saved import understood
from corestream.pipelines.results.trace import UNTRACED, Stretches, Trace
from corestream.pipelines.storage.folder import explained
from corestream.pipelines.store.entries import (
    SUFFIX,
    EntryPart,
    bytes_of,
    entry_name,
    packed,
    read_label,
    tally_of,
    write_entry,
)
from corestream.pipelines.store.filing import filed
from corestream.pipelines.store.kin import Kin
from corestream.pipelines.store.layout import MANIFEST, PERIODS, Entry, Manifest
from corestream.pipelines.store.writing import Destination
from corestream.transforms._tally import Tally

# Of a run's name, the hex digits that hold the milliseconds since 1970.
_CLOCK_DIGITS = 12
# An empty part in a group's own entry, which says that rows of files lie in entries beside it.
_IN_PARTS = packed(Tally(), "parts", {})


def new_run() -> str:
    """A name for one launch of a stream. Names sort by their time."""
    return f"{time.time_ns() // 1_000_000:0{_CLOCK_DIGITS}x}{secrets.token_hex(4)}"


class Held(NamedTuple):
    """The replayable rows that a store has of a group: a stream's entry, or else those of a batch run."""

    # The file of each part.
    paths: Sequence[str]
    parts: Sequence[EntryPart]

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)


class _Slot(NamedTuple):
    """Where streams write a group, what it is called there, and the manifest's entry for it."""

    place: str
    group: Group
    batch: Held | None

    def path(self, run: str | None = None) -> str:
        return f"{self.place}/{entry_name(self.group, run)}"


class _Share(NamedTuple):
    """The entry for one stream's replayable rows of a group, and what it would replace there."""

    path: str
    held: Held | None
    # Whether those rows were a batch run's, and a stream of other folders has taken them over.
    is_foreign: bool = False
    # Of further entries that may hold its rows, since it reads the folders of several earlier streams.
    others: Sequence[EntryPart] = ()

    @property
    def parts(self) -> list[EntryPart]:
        return [*(self.held.parts if self.held else ()), *self.others]

    @property
    def is_traced(self) -> bool:
        return all(part.read is not None for part in self.parts)


@dataclass(frozen=True)
class StreamWriter(Destination):
    """Writes a stream's groups one by one. It pickles, and threads may share it for different groups."""

    # The name that this stream's counts are kept under.
    name: str = ""
    # Whether rows may be deleted, so that a count may rightly fall.
    deletes: bool = False
    kin: Kin = field(default_factory=Kin)
    run: str = field(default_factory=new_run)
    _established: list[bool] = field(default_factory=list, compare=False)

    def replace(self, group: Group, tally: Tally, writer: str | None) -> str | None:
        """Store all that a replayable source has given of a group. Says why, if the store keeps its own."""
        with self._using("write to"):
            slot = self._slot(group)
            return self._replace(slot, self._share(slot, [writer]), tally, writer)

    def add(self, group: Group, tally: Tally, runs: Collection[str] = ()) -> str | None:
        """Store all that this run has had of a group, beside what others stored.

        A job that was updated in place has had several `runs`, and goes on with the entry of its first.
        """
        first, *others = sorted(runs or [self.run])
        with self._using("write to"):
            slot = self._slot(group)
            if first == UNTRACED or self._recomputed_since(slot, first):
                return self._replace(slot, self._share(slot, [first]), tally, first)
            self._write(slot, slot.path(first), [packed(tally, first, compact=self.compact)])
            for run in others:
                self.folder.discard(slot.path(run))
        return None

    def extend(self, group: Group, tally: Tally, trace: Trace) -> str | None:
        """Store the rows of files that this run found missing from `traced`, beside those found there."""
        first = min(trace.runs)
        with self._using("write to"):
            slot = self._slot(group)
            share = self._share(slot, trace.runs)
            if first == UNTRACED:
                return self._replace(slot, share, tally, first)
            if share.held is None or not share.is_traced:
                return self._replace(slot, share, tally, first, trace.read)
            earlier = [part for part in share.held.parts if part.writer not in trace.runs]
            own = packed(tally, first, trace.read, compact=self.compact)
            self._write_share(slot, share, [*self._as_one(share.path, earlier), own])
        return None

    def put_part(self, group: Group, number: int, tally: Tally, trace: Trace) -> str | None:
        """Store one of the parts among which this run deals a group's rows, beside all else that it has.

        A part only grows. Fewer rows came after their window's state was cleared, and are left out as late.
        """
        first, *others = sorted(trace.runs)
        with self._using("write to"):
            slot = self._slot(group)
            path = slot.path(f"{first}-{number}")
            if (before := self._entry(path)) and before.n_rows > tally.n_rows:
                return None
            share = self._share(slot, trace.runs)
            if not share.is_traced if trace.read else self._recomputed_since(slot, first):
                return self.kept(slot.group, sum(part.n_rows for part in share.parts), tally.n_rows)
            if trace.read and tally.summary is not None and not _is_in_parts(share):
                earlier = self._as_one(share.path, list(share.held.parts) if share.held else [])
                self._write_share(slot, share, [_IN_PARTS, *earlier])
            part = packed(tally, first, trace.read or None, compact=self.compact)
            self._write(slot, path, [part])
            for run in others:
                self.folder.discard(slot.path(f"{run}-{number}"))
        return None

    def traced(self, group: Group) -> Stretches:
        """The rows of files that the store is known to hold of a group."""
        with self._using("read"):
            slot = self._slot(group)
            share = self._share(slot)
            return _read_by([*share.parts, *self._beside(slot, share)])

    def _beside(self, slot: _Slot, share: _Share) -> list[EntryPart]:
        """The rows of files that `put_part` has stored."""
        stem, found = entry_name(slot.group).partition(".")[0], []
        for name in self.folder.names(slot.place, SUFFIX) if _is_in_parts(share) else ():
            if name.startswith(f"{stem}.") and "-" in name.removeprefix(stem):
                with self.folder.open(f"{slot.place}/{name}") as file:
                    found += [part for part in read_label(file)[1] if part.read]
        return found

    def held(self, group: Group, writer: str | None) -> Held | None:
        """The rows that this stream would replace, and so may go on from."""
        with self._using("read"):
            share = self._share(self._slot(group), [writer])
            return None if share.is_foreign else share.held

    def written_at(self, held: Held) -> float:
        """When the rows were stored, in seconds since 1970."""
        with self._using("read"):
            return self._written_at(held.paths[0])

    def load(self, held: Held) -> Tally:
        whole = Tally()
        for path, part in zip(*held, strict=True):
            with self._using("read"), self.folder.open(path) as file:
                whole.absorb(tally_of(file, [part]))
        return whole

    def kept(self, group: Group, n_stored: int, n_rows: int) -> str:
        """What to say where the store keeps its own rows in place of a stream's."""
        whose = [f"{name}={value}" for name, value in zip(self.header.group_by, group.key or (), strict=True)]
        whose += [] if group.start is None else [to_datetime(group.start, self.header.timezone).isoformat()]
        return (
            f"{self.folder.url} keeps the {n_stored:,} rows that another run stored"
            f"{' for ' * bool(whose)}{', '.join(whose)}. This stream's {n_rows:,} are not added, since they "
            "may be among them. To recount, run a batch job over all of the files."
        )

    @contextmanager
    def _using(self, verb: str) -> Iterator[None]:
        with explained(f"{verb} the store", self.folder.url), understood(f"The store {self.folder.url}"):
            yield

    def _slot(self, group: Group) -> _Slot:
        period, group = filed(group, self.header, self.period)
        place = f"{PERIODS}/{period}"
        stream, entries = _index(period, self.folder.read(f"{place}/{MANIFEST}"))
        batch = [
            (f"{place}/{entry.file}", EntryPart(entry.n_rows, entry.skipped, entry.offset, entry.length))
            for entry in entries.get(group, ())
        ]
        return _Slot(f"{place}/{stream}", group, Held(*zip(*batch, strict=True)) if batch else None)

    def _share(self, slot: _Slot, writers: Collection[str | None] = ()) -> _Share:
        kin = self.kin
        if common := self._entry(slot.path()) or slot.batch:
            return _Share(slot.path(), common, not kin.may_have_read(common.parts, writers))
        entries = filter(None, (self._entry(slot.path(name)) for name in kin.related))
        if not (found := [held for held in entries if kin.may_have_read(held.parts, writers)]):
            return _Share(slot.path(kin.name), None)
        return _Share(found[0].paths[0], found[0], others=[part for held in found[1:] for part in held.parts])

    def _entry(self, path: str) -> Held | None:
        try:
            with self.folder.open(path) as file:
                parts = read_label(file)[1]
                return Held([path] * len(parts), parts)
        except FileNotFoundError:
            return None

    def _written_at(self, path: str) -> float:
        return (self.folder.info(path).mtime_ns or time.time_ns()) / 1e9

    def _recomputed_since(self, slot: _Slot, run: str) -> bool:
        """Whether a batch job has replaced the group while this run had it, and so holds its rows too."""
        began = int(run[:_CLOCK_DIGITS], 16) / 1e3
        return slot.batch is not None and self._written_at(slot.batch.paths[0]) > began

    def _replace(
        self, slot: _Slot, share: _Share, tally: Tally, writer: str | None, read: Stretches | None = None
    ) -> str | None:
        n_rows, held, beside = tally.n_rows, share.held, self._beside(slot, share)
        if beside or share.others or share.is_foreign:
            return self.kept(slot.group, sum(part.n_rows for part in (*share.parts, *beside)), n_rows)
        if held is not None and held.n_rows > n_rows:
            is_own = all(part.writer in (None, writer) for part in held.parts)
            if not (self.deletes and is_own):
                return self.kept(slot.group, held.n_rows, n_rows)
        self._write_share(slot, share, [packed(tally, writer, read, compact=self.compact)])
        return None

    def _as_one(self, path: str, parts: list[EntryPart]) -> list[tuple[EntryPart, bytes]]:
        """The parts of earlier runs as one, so that an entry does not grow with every launch."""
        if not parts:
            return []
        with self.folder.open(path) as file:
            if len(parts) == 1:
                return [(parts[0], bytes_of(file, parts[0]))]
            return [packed(tally_of(file, parts), parts[0].writer, _read_by(parts), compact=self.compact)]

    def _write_share(self, slot: _Slot, share: _Share, parts: list[tuple[EntryPart, bytes]]) -> None:
        """Label the entry with every stream whose rows it may now hold."""
        names = {self.kin.name, *(share.held.parts[0].streams if share.held else ())}
        streams = tuple(sorted(filter(None, names)))
        self._write(slot, share.path, [(part._replace(streams=streams), data) for part, data in parts])

    def _write(self, slot: _Slot, path: str, parts: list[tuple[EntryPart, bytes]]) -> None:
        if any(data or part.writer == _IN_PARTS[0].writer for part, data in parts):
            self._establish()
            write_entry(self.folder, path, slot.group, parts)

    def _establish(self) -> None:
        if not self._established:
            self.establish()
            self.kin.register(self.folder)
            self._established.append(True)


def _is_in_parts(share: _Share) -> bool:
    return any(part.writer == _IN_PARTS[0].writer for part in share.parts)


def _read_by(parts: Sequence[EntryPart]) -> Stretches:
    whole = Trace()
    for part in parts:
        whole.absorb(Trace(read=part.read or {}))
    return whole.read


@lru_cache(maxsize=8)
def _index(period: str, data: bytes | None) -> tuple[str, dict[Group, list[Entry]]]:
    """A manifest's folder for streams, and its entries. Each of a thousand keys asks for the same one."""
    manifest = Manifest.parse(data)
    entries: dict[Group, list[Entry]] = {}
    for entry in (Entry.from_json(period, fields) for fields in manifest.entries):
        entries.setdefault(entry.group, []).append(entry)
    return manifest.stream_folder, entries
