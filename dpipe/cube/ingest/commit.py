"""The one step that changes a cube: finished days go in, and each stored object is written by one task.

The order makes a crash harmless. Days are marked as being written, then their data is made durable, then they are
marked whole. Every object is replaced in one step, and keeps the other days that it held. A day that replaces a
stored one is first saved aside, so that the next writer can finish it even if its files have gone.
"""

import io
import json
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from dpipe import engine
from dpipe.caveats import still_true
from dpipe.cube.counts import ExpectedCounts
from dpipe.cube.entries import WAITING, WHOLE, WRITING, DayEntry, decode_day, encode_day
from dpipe.cube.ingest.days import DaysSummary, MergedDays
from dpipe.cube.ingest.gridding import DayCells
from dpipe.cube.ledger import UNREADABLE, Ledger, revise, shown
from dpipe.cube.older_days import mixed_recipes
from dpipe.cube.repair import mended
from dpipe.cube.shards import read_cells, write_cells
from dpipe.cube.store import CubeStore, DamagedCube, Window
from dpipe.dates import DateRange, iso, parse_day
from dpipe.errors import listing
from dpipe.inputs.months import months_of
from dpipe.sources.winds.agreement import disagreement, refuse_if_reversed
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import worst_caveats
from dpipe.storage import Location
from dpipe.storage.lock import Lock

MAX_SHARDS_PER_TASK = 5
PENDING, SCRATCH = "ledger/pending", "ledger/scratch"


class ShardCells(NamedTuple):
    """One day's cells in one shard."""

    places: np.ndarray  # (day, row, column) in the shard, as three rows
    fields: dict[str, np.ndarray]


def commit(
    layout: CubeStore,
    saved: Ledger,
    ledger: Ledger,
    entries: Mapping[int, DayEntry],
    data: Mapping[int, Delayed],
    winds: WindIndex,
    lock: Lock,
) -> Ledger:
    """Write the days in `entries`, each from its task in `data`, and bring the `saved` ledger to `ledger` with them."""
    lock.check()
    refuse_if_reversed({day: entry.wind_check for day, entry in entries.items()})
    cube = layout.location
    days = DateRange(min(entries), max(entries))
    store = _reaching(days, layout, saved, ledger, caveats(layout, ledger, entries), winds, lock)
    redone = {day: entry for day, entry in entries.items() if day in shown(saved.days)}
    _save_aside(cube, redone, data)
    marked = ledger.with_days({day: replace(entry, state=WRITING) for day, entry in entries.items()})
    lock.check()
    marked.save(cube, saved)
    if redone:
        revise(cube)
    return _write(store, marked, entries, data, lock)


def recovered(store: CubeStore, lock: Lock) -> Ledger:
    """The ledger, once whatever a crash or damage left undone has been put right."""
    if lock.after_crash:
        store.publish()
        store.discard_other_layout()
        (store.location / SCRATCH).remove()
        if store.location.is_local:
            for draft in Path(store.location.url).rglob("*.partial"):
                if draft.parent.name != "lock":
                    draft.unlink(missing_ok=True)
    ledger = mended(store, lazily=True)
    entries, data = _saved_aside(store.location, ledger)
    if entries:
        return _write(store, ledger, entries, data, lock)
    (store.location / PENDING).remove()
    return ledger


def caveats(store: CubeStore, ledger: Ledger, coming: Mapping[int, DayEntry] | None = None) -> list[str]:
    """What every result should say: the settings' caveats, and those of any day, each with its largest figure."""
    days = [*shown(ledger.days).items(), *(coming or {}).items()]
    of_days = worst_caveats(entry.caveats for _, entry in days)
    wrong_wind = disagreement({day: entry.wind_check for day, entry in days}, store.settings.wind_height)
    every = [wrong_wind, *store.settings.caveats, _mixing_caveat(sorted(ledger.collections)), *of_days]
    every.append(mixed_recipes(store, dict(days)))
    return still_true(dict.fromkeys(filter(None, every)))


def _write(
    store: CubeStore, marked: Ledger, entries: Mapping[int, DayEntry], data: Mapping[int, Delayed], lock: Lock
) -> Ledger:
    """Store days that the ledger has `marked` as being written, and then mark them whole.

    A task writes a few shards. It keeps their other days, and checks those against the ledger first.
    """
    kept = {day: entry for day, entry in shown(marked.days).items() if day not in entries}
    expected = ExpectedCounts.of(store, kept)
    blanked = _unfinished(marked).union(entries)
    writes = []
    time_chunks = sorted({store.time_chunk_of(day) for day in entries})
    for time_chunk in time_chunks:
        days = set(store.time_chunk_days(time_chunk))
        groups = defaultdict(list)  # the days that each task holds
        for day in sorted(days & entries.keys()):
            groups[data[day].key].append(day)
        constants = {"expected": expected.only([time_chunk]), "lock": lock, "blanked": days & blanked}
        cut = {"first": store.time_chunk_days(time_chunk).start, "width": store.settings.grid.nx}
        every_shard = list(store.shards(time_chunk))
        for shards in engine.in_groups(every_shard, MAX_SHARDS_PER_TASK, per_thread=1 / len(time_chunks)):
            tiles = [store.tile_of(rows.start, cols.start) for _, rows, cols in shards]
            seen = [new for new in groups.values() if any(_could_hold(entries[day], tiles) for day in new)]
            pieces = [engine.task(_cells_in, data[new[0]], days=new, shards=shards, **cut) for new in seen]
            writes.append(engine.task(_write_shards, *pieces, shards=shards, **constants))
    engine.compute("Writing", writes)

    lock.check()
    ledger = marked.with_days({day: replace(entry, state=WHOLE) for day, entry in entries.items()})
    ledger.save(store.location, marked)
    if (updated := store.changed(caveats="\n".join(caveats(store, ledger)))) is not store:
        updated.publish()
    (store.location / PENDING).remove()
    return ledger


def _unfinished(ledger: Ledger) -> set[int]:
    """Only these days' data may be dropped. A day that the ledger does not know is left as it is found."""
    return {day for day, entry in ledger.days.items() if entry.state in (WRITING, WAITING)}


def _reaching(
    days: DateRange, layout: CubeStore, saved: Ledger, ledger: Ledger, caveats: list[str], winds: WindIndex, lock: Lock
) -> CubeStore:
    """The cube, with its time axis grown to hold the days, and with their caveats and sources."""
    old = CubeStore.find(layout.location)
    axis = DateRange(min(days.first, old.days.first), max(days.last, old.days.last)) if old else days
    is_moved = old is not None and axis.first < old.days.first
    separator = {"/": ".", ".": "/"}[old.separator] if old and is_moved else ""
    new = (old or layout).changed(axis, separator, caveats="\n".join(caveats), **_repositories(old or layout, winds))
    if new is old:
        return new
    # Each month on the axis has a page, so that a reader can tell a lost one from an empty one.
    months = months_of(axis) - (months_of(old.days) if old else set())
    replace(saved, sources=ledger.sources).save(new.location, saved, months)
    if old and is_moved:
        _move(old, new, saved, lock)
    else:
        new.publish()
    return new


def _repositories(store: CubeStore, winds: WindIndex) -> dict[str, str]:
    """The cube's attributes that name and credit the snapshots from which it has winds, with this run's."""
    used = [(file.snapshot, coverage.credit) for file, coverage in winds.entries if file.snapshot]
    attributes = {}
    for name, texts in zip(("wind_snapshots", "acknowledgement"), zip(*used)):
        before = store.attributes.get(name, "")
        attributes[name] = " ".join([before, *dict.fromkeys(text for text in texts if text not in before)]).strip()
    return attributes


def _move(old: CubeStore, new: CubeStore, ledger: Ledger, lock: Lock) -> None:
    """Zarr has no way to add at the front, so copy to Zarr's other form of chunk key, and switch in one write."""
    old.discard_other_layout()
    expected = ExpectedCounts.of(old, shown(ledger.days))
    copies = []
    for time_chunk in range(new.time_chunk_of(old.days.first), new.time_chunk_of(old.days.last) + 1):
        near = expected.only({old.time_chunk_of(day) for day in new.time_chunk_days(time_chunk)})
        copies += [
            engine.task(_copy_shard, expected=near, new=new, shard=shard, lock=lock) for shard in new.shards(time_chunk)
        ]
    engine.compute("Extending the time axis to earlier days", copies)
    lock.check()
    new.publish()
    revise(new.location)
    new.discard_other_layout()


def _copy_shard(*, expected: ExpectedCounts, new: CubeStore, shard: Window, lock: Lock) -> None:
    """Fill one shard of the `new` layout from the old shards that hold its days."""
    old, days = expected.store, new.days_of(shard)
    source = slice(max(days.start - old.days.first, 0), min(days.stop, old.days.last + 1) - old.days.first)
    for name in new.variables:
        pieces = []
        for part in old.split((source, *shard[1:])):
            places, values = _salvaged(expected, name, part)
            places[0] += old.days_of(part).start - days.start
            pieces.append((places, values))
        lock.check()
        write_cells(new, name, shard, pieces)


def _could_hold(entry: DayEntry, tiles: Iterable[int]) -> bool:
    """Whether a day has cells in any of these tiles, as far as the ledger knows."""
    held = entry.tiles_of("weight")
    return held is None or any(held >> tile & 1 for tile in tiles)


def _cells_in(
    finished: MergedDays, *, days: list[int], shards: list[Window], first: int, width: int
) -> list[list[ShardCells]]:
    """For each shard, its cells of each day. This runs where the days lie, so only those cells travel."""
    held = {day - first: finished.days[day] for day in days if day in finished.days}
    return [[_piece(day, cells, shard, width) for day, cells in held.items()] for shard in shards]


def _piece(day: int, cells: DayCells, shard: Window, width: int) -> ShardCells:
    _, rows, cols = shard
    band = np.arange(*np.searchsorted(cells.index, (rows.start * width, rows.stop * width)))
    row, col = np.divmod(cells.index[band], width)
    own = (col >= cols.start) & (col < cols.stop)
    places = np.array([np.full(own.sum(), day), row[own] - rows.start, col[own] - cols.start], np.int32)
    return ShardCells(places, {name: values[band[own]] for name, values in cells.fields.items()})


def _write_shards(*groups: list[list[ShardCells]], shards: list[Window], **constants: Any) -> None:
    for number, shard in enumerate(shards):
        _write_shard(*(group[number] for group in groups), shard=shard, **constants)


def _write_shard(
    *groups: list[ShardCells], expected: ExpectedCounts, shard: Window, blanked: Collection[int], lock: Lock
) -> None:
    """Rewrite one shard of each variable, with its `blanked` days emptied and the new cells put in."""
    store = expected.store
    new = [piece for group in groups for piece in group if piece.places.size]
    is_kept = np.array([day not in blanked for day in store.days_of(shard)])
    for name in store.variables:
        pieces = [(piece.places, piece.fields[name]) for piece in new]
        if store.key(name, shard).info() is not None:
            places, values = _salvaged(expected, name, shard)
            pieces.insert(0, (places[:, is_kept[places[0]]], values[is_kept[places[0]]]))
        else:
            expected.check(name, shard, np.zeros(len(is_kept), int))
        if pieces:
            lock.check()
            write_cells(store, name, shard, pieces)


def _salvaged(expected: ExpectedCounts, name: str, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The places and values in part of a shard. One that is damaged counts as empty, unless a whole day needs it."""
    days = window[0].stop - window[0].start
    try:
        places, (values,) = read_cells(expected.store, [name], window, np.ones(days, bool))
        expected.check(name, window, np.bincount(places[0], minlength=days))
        return places, values
    except DamagedCube:
        if expected.least(name, window).any():
            raise
        return np.empty((3, 0), np.int32), np.empty(0, np.float32)


def _save_aside(cube: Location, entries: Mapping[int, DayEntry], data: Mapping[int, Delayed]) -> None:
    """Keep new versions of stored days under PENDING, while the old ones are overwritten."""
    save = partial(engine.task, _save_day, folder=cube / PENDING)
    engine.compute("", [save(data[day], day=day, entry=entry) for day, entry in entries.items()])


def _saved_aside(cube: Location, ledger: Ledger) -> tuple[dict[int, DayEntry], dict[int, Delayed]]:
    """The days that a crash left half overwritten, each with a task that loads its new cells."""
    places = [cube / PENDING / name for name in (cube / PENDING).children() if not name.startswith(".")]
    entries, data = {}, {}
    for place, entry in zip(places, engine.compute("", [engine.task(_saved_entry, place=place) for place in places])):
        held = ledger.days.get(parse_day(place.name)) if entry else None
        if entry and held and (held.is_rebuilt or (held.state == WRITING and held.digest == entry.digest)):
            entries[parse_day(place.name)] = entry
            data[parse_day(place.name)] = engine.task(_load_day, place=place)
    return entries, data


def _save_day(finished: MergedDays, *, folder: Location, day: int, entry: DayEntry) -> None:
    cells = finished.days.get(day, DayCells(np.empty(0, np.int32), {}))
    text = np.frombuffer(json.dumps(encode_day(iso(day), entry)).encode(), np.uint8)
    np.savez(stream := io.BytesIO(), allow_pickle=False, entry=text, index=cells.index, **cells.fields)
    (folder / iso(day)).write(stream.getvalue())


def _saved_entry(*, place: Location) -> DayEntry | None:
    try:
        return decode_day(place.name, json.loads(_saved_arrays(place)["entry"].tobytes()))
    except (*UNREADABLE, zipfile.BadZipFile, EOFError, OSError):  # then the day is made again from its files
        return None


def _load_day(*, place: Location) -> MergedDays:
    arrays = _saved_arrays(place)
    del arrays["entry"]
    return MergedDays(DaysSummary(), {parse_day(place.name): DayCells(arrays.pop("index"), arrays)})


def _saved_arrays(place: Location) -> dict[str, np.ndarray]:
    return dict(np.load(io.BytesIO(place.read() or b"")))


def _mixing_caveat(collections: list[str]) -> str:
    """A caveat if the cube's orbits are of several collections, or else nothing."""
    if len(collections) <= 1:
        return ""
    return (
        f"The cube mixes collections {listing(collections)} of its product. Their values can differ by over 10 ppb, "
        "so a change between their dates may not be real."
    )
