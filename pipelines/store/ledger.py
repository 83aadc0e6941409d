"""The rows that a store's streams have left out, as late or as bad, counted across their restarts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from corestream.coders._sealed import seal, unseal
from corestream.pipelines.results.groups import LATE
from corestream.pipelines.results.saved import understood
from corestream.pipelines.storage.folder import Folder, explained
from corestream.pipelines.store.layout import STREAMS, counts, skipped_in
from corestream.transforms._tally import Skipped


@dataclass(frozen=True)
class Ledger:
    """One stream's counts, written after all the summaries of a commit."""

    # The checkpoint or the run, and the number of its commit.
    writer: str = ""
    commit: int = 0
    left_out: Skipped = field(default_factory=Skipped)
    # The late rows before this commit, from which an engine that repeats the commit counts again.
    n_late_before: int = 0

    @property
    def n_late(self) -> int:
        return self.left_out.by_column.get(LATE, 0)

    @classmethod
    def read(cls, store: Folder, name: str) -> Ledger:
        """The ledger of this name, which is blank if none has been written."""
        with explained("read the store", store.url), understood(f"{STREAMS}/{name}.json of {store.url}"):
            data = store.read(f"{STREAMS}/{name}.json")
            if data is None:
                return cls()
            fields = unseal(data)
            return cls(
                fields["writer"],
                fields["commit"],
                skipped_in(fields),
                fields["n_late_before"],
            )

    def write(self, store: Folder, name: str) -> None:
        fields = {key: value for key, value in vars(self).items() if key != "left_out"}
        with explained("write to the store", store.url):
            store.write(f"{STREAMS}/{name}.json", seal(fields | counts(self.left_out)))


def left_out_by_streams(store: Folder) -> dict[str, Any]:
    """What `inspect` shows of all the ledgers, if there are any."""
    with explained("read the store", store.url):
        names = store.names(STREAMS, ".json")
    ledgers = [Ledger.read(store, name.removesuffix(".json")) for name in names]
    n_late = sum(ledger.n_late for ledger in ledgers)
    n_bad = sum(ledger.left_out.rows for ledger in ledgers) - n_late
    return {"n_late": n_late, "n_skipped": n_bad} if ledgers else {}
