"""Last stage of ingest: finished days go into the cube, with one task for each stored object.

The order makes a crash harmless. Days are marked as being written, then their data is written, then they are
marked whole. Every object is replaced in one step, and keeps the whole days that it held.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.ingest.days import Finished
from dpipe.cube.ledger import WHOLE, WRITING, Day, Ledger, revise, whole_days
from dpipe.cube.lock import Lock
from dpipe.cube.schema import SHARD
from dpipe.cube.settings import Settings
from dpipe.cube.store import Store, Window
from dpipe.dates import DateRange, iso


def write_days(
    entries: Mapping[int, Day], data: Mapping[int, Delayed], settings: Settings, ledger: Ledger, lock: Lock
) -> Store:
    """Write the days in `entries`, each from the task in `data` that finished it."""
    lock.check()
    redone = any(ledger.days.get(iso(day), Day(WRITING)).state == WHOLE for day in entries)
    store = _reaching(DateRange(min(entries), max(entries)), settings, ledger, lock)
    ledger.days.update({iso(day): replace(entry, state=WRITING) for day, entry in entries.items()})
    ledger.save()
    if redone:
        revise(store.location)

    whole, writes = set(whole_days(ledger.days)), []
    for slab in sorted({store.slab_of(day) for day in entries}):
        days = store.slab_days(slab)
        groups = {data[day].key: data[day] for day in days if day in entries}.values()
        constants = {"store": store, "lock": lock, "new": entries.keys() & set(days), "kept": whole & set(days)}
        writes += [engine.task(_write_shard, *groups, shard=shard, **constants) for shard in store.shards(slab)]
    engine.compute("Writing", writes)

    lock.check()
    ledger.days.update({iso(day): entry for day, entry in entries.items()})
    ledger.save()
    return store


def tidy(store: Store) -> None:
    """Clear away what a writer that crashed left behind."""
    store.publish()
    store.discard_other_layout()
    if store.location.is_local:
        for draft in Path(store.location.url).rglob("*.partial"):
            if draft.parent.name != "lock":
                draft.unlink(missing_ok=True)


def _reaching(days: DateRange, settings: Settings, ledger: Ledger, lock: Lock) -> Store:
    """The cube, with its time axis grown to hold the days."""
    old = Store.find(ledger.cube)
    if old is None:
        ledger.save()  # marks the folder as a cube's
        new = Store.draft(ledger.cube, settings, days)
    elif days.first < old.days.first:
        return _moved(old, DateRange(days.first, max(days.last, old.days.last)), ledger, lock)
    elif days.last > old.days.last:
        new = Store.draft(ledger.cube, settings, DateRange(old.days.first, days.last), old.separator)
    else:
        return old
    new.publish()
    return new


def _moved(old: Store, days: DateRange, ledger: Ledger, lock: Lock) -> Store:
    """Zarr has no way to add at the front, so copy to Zarr's other form of chunk key, and switch in one write."""
    old.discard_other_layout()
    new = Store.draft(old.location, old.settings, days, "." if old.separator == "/" else "/")
    whole = set(whole_days(ledger.days))
    copies = [
        engine.task(_copy_shard, old=old, new=new, shard=shard, kept=whole & set(new.slab_days(slab)), lock=lock)
        for slab in {new.slab_of(day) for day in whole}
        for shard in new.shards(slab)
    ]
    engine.compute("Making room for earlier days", copies)
    lock.check()
    new.publish()
    revise(new.location)
    new.discard_other_layout()
    return new


def _copy_shard(*, old: Store, new: Store, shard: Window, kept: set[int], lock: Lock) -> None:
    days = np.array(sorted(kept))
    source = (slice(days[0] - old.days.first, days[-1] + 1 - old.days.first), *shard[1:])
    for name in new.settings.variables:
        block = np.full(new.shard, np.nan, np.float32)
        block[(days - new.days.first) % SHARD[0]] = old.read(name, source)[days - days[0]]
        lock.check()
        new.write(name, shard, block)


def _write_shard(
    *groups: Finished, store: Store, shard: Window, new: Collection[int], kept: Collection[int], lock: Lock
) -> None:
    days, (_, rows, cols) = store.slab_days(shard[0].start // SHARD[0]), shard
    nx, pieces = store.settings.grid.nx, []
    for day, cells in ((day, cells) for group in groups for day, cells in group.days.items() if day in new):
        band = np.arange(*np.searchsorted(cells.index, (rows.start * nx, rows.stop * nx)))
        row, col = np.divmod(cells.index[band], nx)
        own = (col >= cols.start) & (col < cols.stop)
        if own.any():
            pieces.append((days.index(day), row[own] - rows.start, col[own] - cols.start, cells, band[own]))

    dropped = [day not in kept for day in days]
    for name in store.settings.variables:
        key = store.key(name, shard)
        stored = key.info() is not None
        if not stored and not pieces:
            continue
        block = store.read(name, shard) if stored and kept else np.empty(store.shard, np.float32)
        block[dropped if stored and kept else slice(None)] = np.nan
        for layer, row, col, cells, places in pieces:
            block[layer, row, col] = cells.fields[name][places]
        lock.check()
        if stored and not kept:
            key.remove()  # it may be damaged, and holds no whole day
        store.write(name, shard, block)
