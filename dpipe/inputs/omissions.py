"""The inputs that a cube lacks, and the sentences that report them in its results.

The sentences count files and give dates. They name no file, because results are shared and paths are private.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple

from dpipe.dates import ALWAYS, DateRange, date_runs
from dpipe.errors import in_callers_words, listing, plural, warn

Kind = Literal["skipped", "collection", "gap", "near real time", "waiting", "damaged"]
ATTRIBUTE = "omissions"  # of an opened cube
# For each kind: what is counted, and the sentence with a place for the count and one for the dates.
_WORDING: dict[Kind, tuple[str, str]] = {
    "skipped": ("input file", "{} could not be used, in whole or in part{}. `dpipe status` gives the reasons."),
    "collection": (
        "orbit",
        "{} of another collection had to be left out{}. Use --collection to choose the collection.",
    ),
    "gap": ("day", "The archive has no orbit file on {}{}."),
    "near real time": ("orbit", "Near-real-time files are used for {} that the offline product lacks{}."),
    "waiting": ("day", "The cube lacks the winds or the orbits for {}{}. `dpipe status` lists what is missing."),
    "damaged": ("day", "Damaged or partly written data is left out on {}{}. Run `dpipe refresh` to repair the cube."),
}


class Omission(NamedTuple):
    """One file, orbit or day that a cube lacks, or holds only in a provisional version."""

    kind: Kind
    day: int | None  # None for a file whose name gives no date


def in_words(omissions: Iterable[Omission], days: DateRange = ALWAYS) -> list[str]:
    """A sentence for each kind of omission on some days. An omission with no date may be of any day."""
    relevant = [each for each in omissions if each.day is None or each.day in days]
    sentences = []
    for kind, (noun, sentence) in _WORDING.items():
        if own := [each.day for each in relevant if each.kind == kind]:
            dates = listing(date_runs([day for day in own if day is not None]), 3)
            sentences.append(sentence.format(plural(len(own), noun), f" ({dates})" * bool(dates)))
    return sentences


def announce_omissions(omissions: Collection[Omission], days: DateRange) -> list[str]:
    """Warn of a run's omissions on some days, and return their sentences. Its log has a fuller note of collections."""
    for sentence in in_words((each for each in omissions if each.kind != "collection"), days):
        warn(sentence)
    return [in_callers_words(sentence) for sentence in in_words(omissions, days)]


def as_attribute(omissions: Iterable[Omission], span: DateRange, held: str) -> str:
    """The omissions as JSON, with the `span` of the cube's days and what it has `held` in them, such as "32 orbits"."""
    counts = [[kind, day, count] for (kind, day), count in Counter(omissions).items()]
    return json.dumps({"first": span.first, "last": span.last, "held": held, "counts": sorted(counts, key=str)})


def of_result(attributes: Mapping[str, Any], record: DateRange, requested: DateRange) -> list[str]:
    """The sentences for a result on the `requested` days of a Dataset, which holds the days in `record`.

    An omission may lie beyond the cube's last day, and be the reason why the cube ends there. That does not hold for an
    end at which the user has cut the Dataset.
    """
    if ATTRIBUTE not in attributes:
        return []
    stored = json.loads(attributes[ATTRIBUTE])
    first = max(requested.first, record.first if record.first > stored["first"] else ALWAYS.first)
    last = min(requested.last, record.last if record.last < stored["last"] else ALWAYS.last)
    omissions = [Omission(kind, day) for kind, day, count in stored["counts"] for _ in range(count)]
    return [f"{sentence} The cube holds {stored['held']}." for sentence in in_words(omissions, DateRange(first, last))]
