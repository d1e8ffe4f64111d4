"""The request for an estimate: how it is checked, how its results are written, and how a refresh repeats it."""

import json
import os
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from dask.base import tokenize

from dpipe.analysis.methods import METHODS, parse_methods
from dpipe.analysis.observations import Observations
from dpipe.analysis.options import AnalysisOptions
from dpipe.cube.ledger import read_sources
from dpipe.cube.reader import origin_of
from dpipe.dates import DateRange, iso, relative_days
from dpipe.errors import InputError, choose_each, is_command
from dpipe.inputs.cached_scans import SavedSources
from dpipe.options.declarations import EstimateOptions
from dpipe.regions.outlines import as_geojson, is_in_memory, plain_value
from dpipe.regions.region import Region, anchored, listed_regions, parse_regions, read_zones
from dpipe.report.catalogue_files import FILES, read_catalogue, write_catalogue
from dpipe.report.exports import FORMATS, add_attributes, csv, geojson, open_maps, parse_formats, store_maps, write_zarr
from dpipe.report.folder import ESTIMATE, TABLES, Draft, Folder, file_name
from dpipe.report.kept_files import KeptFiles
from dpipe.report.methods_text import methods_paragraph
from dpipe.report.page import Provenance, render
from dpipe.report.requests import UNKNOWN, Request, cube_at, known_by
from dpipe.results.changes import BASELINE
from dpipe.results.choices import Choices
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.kept import code_version
from dpipe.results.over_time import in_catalogue
from dpipe.results.sensitivity import as_flag
from dpipe.results.stages import compute_tables
from dpipe.results.tables import Tables
from dpipe.sources.inventories.reading import InventoryFile
from dpipe.sources.sites import as_geojson as sites_as_geojson
from dpipe.sources.sites import read_sites
from dpipe.storage import Location
from dpipe.storage.names import without_folders

NAMES = [*TABLES, *FILES, "changes.csv", "methods.txt"]
CHANGED_CUBE = "from_python"  # in place of the flags of results that the stored cube would not give again
_CUBE_SETTINGS = ("gas", "variable", "resolution", "min_qa", "wind_height")  # these reveal a replaced cube
_FILE_OPTIONS = ("region", "zones", "sites", "inventory")


@dataclass(frozen=True, kw_only=True)
class EstimateRequest(Choices):
    """One estimate's arguments, checked. Building one finds what is wrong with them before any orbit is read."""

    formats: Sequence[str]
    given: dict[str, Any]  # its outlines, sites and inventory as they were named, but with absolute paths
    usual_dates: dict[str, Any] = field(default_factory=dict)  # for the next refresh, if this one has dates of its own
    is_refresh: bool = False

    @classmethod
    def of(cls, **options: Any) -> "EstimateRequest":
        """Check and parse the `EstimateOptions`, and read the outlines and sites that they name."""
        given = EstimateOptions(**options)
        analysis, regions = AnalysisOptions(**given.shared_with(AnalysisOptions)), listed_regions(given.regions)
        if not (float(given.recent).is_integer() and 1 <= given.recent <= BASELINE):
            raise InputError(f"--recent must be a number of days from 1 to {BASELINE}, not {given.recent!r}.")
        inventory: Any = given.inventory
        inventory = inventory[0] if isinstance(inventory, list | tuple) and len(inventory) == 1 else inventory
        places = () if given.sites is None else read_sites(given.sites)
        sites = sites_as_geojson(places) if isinstance(given.sites, pd.DataFrame) else given.sites
        return cls(
            options=analysis,
            formats=parse_formats(given.format),
            methods=parse_methods(given.method, analysis),
            regions=parse_regions(regions),
            zones=() if given.zones is None else read_zones(given.zones, given.zone_field),
            sites=places,
            recent=int(given.recent),
            sensitivity=bool(given.sensitivity),
            inventory=None if inventory is None else InventoryFile.find(inventory, given.inventory_units),
            given={"region": _absolute(regions), "zones": _absolute(given.zones), "zone_field": given.zone_field}
            | {"sites": _absolute(sites), "inventory": _absolute(inventory), "inventory_units": given.inventory_units},
        )

    @classmethod
    def renewing(cls, folder: Folder, **flags: Any) -> "EstimateRequest":
        """Rebuild the request that made a folder's results, with any given `flags` in place of the stored ones.

        A fixed `start` or `end` holds only this once. If it were kept, one refresh up to a date would stop every
        scheduled refresh after it from adding a day to the results.
        """
        manifest = folder.settled()
        usual = manifest.flags | manifest.usual_dates
        if CHANGED_CUBE in usual:
            raise InputError(
                f"The results in {folder.location} were saved from Python, from a Dataset that was modified or held "
                "only in memory. Update them from Python, or run `dpipe estimate --overwrite`."
            )
        fixed = [name for name in ("start", "end") if name in flags and not relative_days(flags[name])]
        stored = {"regions" if name == "region" else name: value for name, value in usual.items()}
        request = cls.of(**stored | flags)
        return replace(request, usual_dates={name: usual.get(name) for name in fixed}, is_refresh=True)

    @property
    def flags(self) -> dict[str, Any]:
        """Every setting as JSON, defaults included, so that they would ask for it again from any folder.

        Geometries from memory stand in it as GeoJSON.
        """
        flags = self.given | {"method": [method.name for method in self.methods]} | asdict(self.options)
        flags |= {"recent": self.recent, "sensitivity": self.sensitivity, "format": self.formats}
        return {name: _as_json(value) for name, value in flags.items()}

    def check(self, folder: Folder, cube: Location) -> None:
        """Refuse a folder in which the results would replace the user's files or the results of another request.

        The cube need not exist yet, so its settings are compared only when the results are written.
        """
        asked = self._for_comparison(folder, cube, folder.settled().requests.get(ESTIMATE, {}))
        maps = [f"{stem}.zarr" for stem in _map_stems(region.name for region in self.regions)]
        folder.check([*NAMES, *maps], ESTIMATE, asked)
        self._check_earlier_release(folder, asked)

    def is_current(self, cube: xr.Dataset, folder: Folder) -> bool:
        """Whether a folder's results were made from the cube and the inputs as they are now."""
        return folder.holds(ESTIMATE) and folder.manifest().made_from == self._with_formats_of(folder)._fingerprint(
            cube
        )

    def write(
        self, graph: EstimateGraph, folder: Folder, computed: Tables | None = None,
        add: Callable[[Draft], None] | None = None,
    ) -> Tables:  # fmt: skip
        """Put the results in place of a folder's earlier ones, and return them with their maps as they are stored.

        Unless they have been `computed`, the maps go from the workers straight into it. `add` may put more files there.
        """
        request = self._with_formats_of(folder)
        stems = dict(zip(graph.regions, _map_stems(region.name for region in graph.regions)))
        formats = [FORMATS[name] for name in request.formats]
        exports = [name for region, stem in stems.items() for kind in formats for name in kind.names(stem, region.maps)]
        origin = origin_of(graph.cube)
        asked = self._for_comparison(folder, origin or graph.cube, graph.observations.settings)
        with folder.replacing(ESTIMATE, asked) as draft:
            self._check_earlier_release(folder, asked)
            draft.request["end"] = iso(graph.dates.last)  # so that any later end is the same request
            folder.check([*NAMES, *(f"{stem}.zarr" for stem in stems.values()), *exports])
            places = {region.name: draft.place(f"{stem}.zarr") for region, stem in stems.items()}
            if computed:
                for name, place in places.items():
                    write_zarr(computed.maps[name], place.store())
            kept = KeptFiles(folder, draft, {region.name: f"{stem}.zarr" for region, stem in stems.items()})
            tables = computed or compute_tables(graph, lambda name, maps: store_maps(places[name], maps), kept)
            tables = in_catalogue(tables, read_catalogue(folder))
            write_catalogue(draft, tables.catalogue)
            for name, place in places.items():
                add_attributes(place, tables.attributes_of(name))
            stored = [open_maps(place) for place in places.values()]

            for name, table in tables.files.items():
                draft.write(f"{name}.csv", csv(table))
            draft.write("hotspots.geojson", geojson(tables.hotspots))
            contents = (data for maps in stored for kind in formats for data in kind.contents(maps, tables.budget))
            for name, data in zip(exports, contents, strict=True):
                draft.write(name, data)
            provenance = request._provenance(graph.observations, origin)
            draft.write("methods.txt", methods_paragraph(graph, tables).encode(errors="replace"))
            draft.write("report.html", render(graph, tables, stored, provenance).encode(errors="replace"))
            draft.facts = {"flags": {CHANGED_CUBE: True, "format": request.formats}, "made_from": ""}
            if origin and (self.inventory is None or self.inventory.version):
                draft.facts = {"flags": request.flags, "made_from": request._fingerprint(graph.cube)}
            draft.facts["usual_dates"] = self.usual_dates
            if add:
                add(draft)
        maps = {
            region.name: open_maps(folder.location / f"{stem}.zarr", may_be_replaced=True)
            for region, stem in stems.items()
        }
        return replace(tables, maps=maps)

    def _for_comparison(self, folder: Folder, cube: Location | xr.Dataset, settings: Mapping[str, Any]) -> Request:
        """Return this request in the form that a folder compares. Outlines and sites also match by their contents."""
        flags = self.flags
        contents = {
            "region": _shapes(self.regions),
            "zones": _shapes(self.zones),
            "sites": _as_json(list(self.sites)),
            "inventory": self.inventory
            and [_shareable(flags["inventory"]), self.inventory.version or tokenize(self.inventory)],
        }
        asked = _comparable(flags, contents) | {name: settings.get(name) for name in _CUBE_SETTINGS}
        if isinstance(cube, Location):
            asked["cube"] = cube_at(cube, folder.location)
        else:
            asked["cube"] = known_by("a Dataset in memory", tokenize(cube))
        # The dates of a refresh hold only once, and the next refresh restores the usual ones.
        if "start" in self.usual_dates:
            asked["start"] = _start(flags["start"], self.usual_dates["start"])
        return asked | ({"end": None} if self.is_refresh else {})

    def _check_earlier_release(self, folder: Folder, asked: Request) -> None:
        """Earlier releases recorded no request and no cube, but only the flags, and some of them left defaults out."""
        manifest = folder.manifest()
        if ESTIMATE in manifest.groups and not manifest.requests.get(ESTIMATE):
            flags = EstimateRequest.of().flags | manifest.flags | manifest.usual_dates
            folder.compare(ESTIMATE, {"cube": UNKNOWN} if CHANGED_CUBE in flags else _comparable(flags, {}), asked)

    def _with_formats_of(self, folder: Folder) -> "EstimateRequest":
        """Formats only add copies of the same results, so a renewal adds to those that the folder already has."""
        earlier = [] if folder.overwrite else folder.settled().flags.get("format", [])
        return replace(self, formats=parse_formats([*self.formats, *earlier]))

    def _fingerprint(self, cube: xr.Dataset) -> str:
        """Return a hash of the cube's complete days, dpipe's code, the flags, and the files that they name."""
        shapes = [(area.name, area.shape.wkb) for area in (*self.regions, *self.zones)]
        inventory = self.inventory and self.inventory.version
        flags = json.dumps(self.flags, sort_keys=True)
        return str(tokenize(cube.u.data.name, code_version(), flags, shapes, inventory, self.sites))

    def _provenance(self, observations: Observations, cube: Location | None) -> Provenance:
        """The command or the call that would repeat this estimate, and the inputs of its cube, if that is known.

        People share a report, so it gives local files by their names alone.
        """
        inputs = {}
        if cube:
            sources = read_sources(cube) or SavedSources()
            inputs = {"cube": without_folders(str(cube))}
            for role in ("orbits", "winds"):
                names = dict.fromkeys(without_folders(saved.source) for saved in getattr(sources, role))
                inputs[role] = ", ".join(names) or "not on record"
            inputs |= {"winds": "product"} if observations.settings.get("wind_height") == "product" else {}
            inputs |= {"wind snapshots": snapshots} if (snapshots := observations.attrs.get("wind_snapshots")) else {}
        stated = {name: value for name, value in self.flags.items() if value is not False and value not in (None, [])}
        flags = {name: _shareable(value) if name in _FILE_OPTIONS else value for name, value in stated.items()}
        if is_command() and cube and not any(isinstance(each, dict) for v in stated.values() for each in _listed(v)):
            words = [as_flag(name, value) for name, values in flags.items() for value in _listed(values)]
            return Provenance(shlex.join(["dpipe", "estimate", inputs["cube"], *words, "--out=results"]), inputs)
        arguments = {"regions": flags.pop("region", None)} | {name: flags[name] for name in flags if name != "format"}
        texts = {name: repr(value) for name, value in arguments.items()} | dict.fromkeys(observations.own_inputs, "...")
        call = f"dpipe.estimate(cube, {', '.join(f'{name}={text}' for name, text in texts.items())})"
        return Provenance(f"# Give the same cube, and for any '...' the same geometry or array.\n{call}", inputs)


def _comparable(flags: Mapping[str, Any], contents: Mapping[str, Any]) -> dict[str, Any]:
    """Flags in a form that does not depend on their spelling or their order, and without the formats."""
    asked = {name: value for name, value in flags.items() if name != "format"}
    for name in _FILE_OPTIONS:
        specs = sorted(_listed(flags[name]), key=json.dumps)
        shown = ["an object in memory" if isinstance(spec, dict) else spec for spec in specs]
        by_name = [] if {} in specs else [specs]  # an inventory in memory stands in the flags as {}
        asked[name] = known_by(shown, *by_name, *([contents[name]] if name in contents else []))
    return asked | {
        "method": sorted(choose_each("method", flags["method"], METHODS)),
        "period": flags["period"].casefold(),
        "background": flags["background"].casefold(),
        "start": _start(flags["start"]),
        "end": flags["end"] and iso(DateRange.parse(None, flags["end"]).last),
    }


def _start(*starts: str | None) -> dict[str, Any]:
    """Identify a start date by its first day, or a relative one by its number of days, however it was spelt."""
    ranges = [DateRange.parse(start, None) for start in starts]
    return known_by(starts[0], *((days.first, days.length) for days in ranges))


def _shapes(areas: Sequence[Region]) -> list[tuple[str, str]]:
    return sorted((area.name, area.shape.normalize().wkb_hex) for area in areas)


def _absolute(spec: Any) -> Any:
    """A path as it would be given from any folder, and a box as W,S,E,N. Geometries and names stay as they are."""
    if isinstance(spec, xr.Dataset | xr.DataArray):
        return {}
    if spec is None or isinstance(spec, Region) or is_in_memory(spec):
        return spec
    if isinstance(spec, list | tuple) and not isinstance(next(iter(spec), None), Real):
        return list(map(_absolute, spec))
    text = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ",".join(map(str, spec))
    return anchored(text, Path.cwd())


def _as_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_as_json, value))
    return json.loads(as_geojson(value) if is_in_memory(value) else json.dumps(value, default=plain_value))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _shareable(value: Any) -> Any:
    """A flag's value with its files by name, and with dots in place of a geometry."""
    if isinstance(value, list):
        return list(map(_shareable, value))
    return "..." if isinstance(value, dict) else without_folders(value)


def _map_stems(regions: Iterable[str]) -> list[str]:
    """Each region's path in the folder, without a suffix."""
    stems = {name: f"maps/{file_name(name)}" for name in regions}
    if len({stem.casefold() for stem in stems.values()}) < len(stems):
        raise InputError("Two regions have names that differ only in punctuation, and their maps would share a file.")
    return list(stems.values())
