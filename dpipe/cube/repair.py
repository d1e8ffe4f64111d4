"""Reconcile the ledger with the stored data, by verifying every object and rebuilding lost pages.

If a month loses both its page of days and its page of orbits, its days are kept. They can no longer be improved,
because nothing records their inputs.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from dpipe.cube.counts import CubeContents, ExpectedCounts, read_contents
from dpipe.cube.day_pages import DayPages, days_in
from dpipe.cube.entries import DAMAGED, WHOLE, DayEntry
from dpipe.cube.ledger import Ledger, revise, writing
from dpipe.cube.store import CubeStore
from dpipe.dates import iso
from dpipe.errors import listing, plural, warn
from dpipe.storage import Location, StorageError

INCOMPLETE = "its page of the ledger was lost, and its data is not all there"


def verify(cube: Location) -> list[str]:
    """Read every shard, and return the faults.

    Their days are marked for a refresh to redo, and a day whose data is back is made whole again.
    """
    store = CubeStore.open(cube)
    pages = DayPages.read(store)
    ledger = Ledger.read(cube, pages.days)
    found, faults = _inspected(store, ledger)
    if found == ledger.days and not pages.lost:
        return faults
    try:
        with writing(cube):  # and look again, now that no writer can be at work
            ledger = mended(store := CubeStore.open(cube))
            found, faults = _inspected(store, ledger)
            ledger.with_days(found).save(cube, ledger)
            revise(cube)
    except StorageError as error:
        warn(f"The ledger could not be brought up to date. {error}")
        faults += [f"the ledger has lost its page for {month}" for month in pages.lost]
    return faults


def _inspected(store: CubeStore, ledger: Ledger) -> tuple[dict[int, DayEntry], list[str]]:
    """The days as they should stand, and the faults."""
    axis = range(store.days.first, store.days.last + 1)
    contents = read_contents("Verifying", store, axis)
    stored = {
        day: entry
        for day, entry in sorted(ledger.days.items())
        if entry.state in (WHOLE, DAMAGED) and entry.pixels and entry.reason != INCOMPLETE
    }
    expected = ExpectedCounts.of(store, stored)
    causes = dict[int, str]()
    for name, shard in contents.damaged:
        harmed = [day for day, least in zip(store.days_of(shard), expected.least(name, shard)) if least]
        causes |= dict.fromkeys(harmed, f"{store.key(name, shard)} is damaged")
    altered = defaultdict(list)
    for day, entry in stored.items():
        counts = contents.days[day]
        names = [name for name in store.variables if counts.cells[name] != entry.cells.get(name, counts.cells[name])]
        if day not in causes and (names or entry.checksum not in (0, counts.checksum)):
            altered[names[0] if names else "some variable"].append(day)
    for name, days in altered.items():
        causes |= dict.fromkeys(
            days, f"a chunk of {name} is missing or altered, from {iso(days[0])} to {iso(days[-1])}"
        )

    states = {
        day: replace(entry, state=DAMAGED if day in causes else WHOLE, reason=causes.get(day, ""))
        for day, entry in stored.items()
    }
    unlisted = [day for day in axis if day not in ledger.days and contents.days[day].cells.total()]
    return {**ledger.days, **states, **rebuilt(store, ledger, contents, unlisted)}, list(dict.fromkeys(causes.values()))


def mended(store: CubeStore, *, lazily: bool = False) -> Ledger:
    """The ledger with every page sound, for a writer that holds the lock. `lazily` is as in `Ledger.read`."""
    cube, pages = store.location, DayPages.read(store)
    saved = Ledger.read(cube, pages.days, lazily=lazily and not pages.lost)
    for page in saved.damaged:
        warn(f"The ledger page {page} was damaged. Its contents will be rebuilt from the available files.")
        page.remove()
    if not pages.lost:
        return saved
    days = days_in(store, pages.lost)
    found = rebuilt(store, saved, read_contents("Rebuilding the ledger", store, days), days)
    ledger = saved.with_days(found)
    ledger.save(cube, saved, pages.lost)
    warn(
        f"The ledger's pages for {listing(pages.lost)} were missing or damaged. {plural(len(found), 'day')} rebuilt "
        "from the stored data."
    )
    return ledger


def rebuilt(store: CubeStore, ledger: Ledger, contents: CubeContents, days: Iterable[int]) -> Mapping[int, DayEntry]:
    """Entries for those of the days that hold data, or that did. The orbits' pages say what they were made from."""
    entries = {}
    caveats = dict.fromkeys(set(store.caveats) - set(store.settings.caveats), 0.0)
    unreadable = {day for _, shard in contents.damaged for day in store.days_of(shard)}
    for day in days:
        orbits = {key: ledger.orbits[key] for key in sorted(ledger.orbits_by_day.get(day, ()))}
        cells = contents.days[day].cells
        if not cells.total() and not orbits:
            continue
        has_values = cells["weight"] and cells[store.settings.quantity]
        is_whole = day not in unreadable and has_values and cells["u"] == cells["v"] > 0
        entry = DayEntry(
            WHOLE if is_whole else DAMAGED,
            {key: orbit.labels for key, orbit in orbits.items()},
            pixels=sum(orbit.visits[day].pixels for orbit in orbits.values()) or cells["weight"],
            reason="" if is_whole else INCOMPLETE,
            caveats=caveats,
            is_rebuilt=True,
        )
        entries[day] = contents.days[day].onto(entry)
    return entries
