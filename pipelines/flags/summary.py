"""Flags for the summary's size and scaling."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from click import Choice

from corestream.pipelines.flags.declaration import SWITCH, Topic, flag
from corestream.pipelines.flags.values import FRACTION, Memory, Whole


@dataclass(frozen=True, kw_only=True)
class SummaryFlags(Topic):
    section: ClassVar[str] = "The summary"

    size: int | None = flag(
        Whole(), "Rows to keep; for `cost`, bytes. More is slower and more accurate.", setting=True
    )
    epsilon: float | None = flag(
        FRACTION, "The relative error to aim for, in place of --size.", metavar="E", setting=True
    )
    memory: int | None = flag(
        Memory(), "A budget for the summaries and their solve, such as 2G.", setting=True, shared=False
    )
    seed: int | None = flag(Whole(0, 2**64 - 1), "Of the random choices. [default: 0]", setting=True)
    scale: str | None = flag(Choice(["none", "standard"]), "`standard` divides each column by its deviation.")
    scale_from: str | None = flag(
        "FILE", "Reuse the scaling and features of a saved summary, model or store."
    )
    scale_rows: int | None = flag(
        Whole(), "Learn the scaling and features from this many first rows, with no extra pass."
    )
    normalize: bool | None = flag(
        SWITCH, "Cut each row to unit length, for cosine similarity.", setting=True, shared=False
    )

    def conflicts(self: Any) -> Iterator[str]:
        if self.size is not None and self.epsilon is not None:
            yield "Pass --size or --epsilon, not both."
        if self.scale == "standard" and self.scale_from:
            yield "Pass --scale or --scale-from, not both."
        if self.scale_rows and not (self.scale == "standard" or self.asks_for_features):
            yield "--scale-rows needs --scale standard, --categorical or --impute."
