"""The daily rates of the places that are followed. Only new places and changed days are fitted."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from dpipe.results.daily_rates import DATE, Cell, by_place, daily_rates
from dpipe.results.kept import Kept, Keys, consecutive
from dpipe.results.region_graph import ComputedRegion


class KeptRates:
    """The tables of fits at a region's places. A day's fit depends on that day alone, and is kept with its digest."""

    def __init__(self, region: ComputedRegion, places: Sequence[Cell], kept: Kept | None) -> None:
        self.region, self.places, self.kept, dates = region, places, kept, region.graph.domain.dates
        self.is_kept, self.new_places, self.earlier = np.zeros(len(dates), bool), places, list[np.ndarray]()
        if kept:
            keys = Keys(region.graph)
            self.name, self.versions = f"rates-{keys.region}", (dates << 33) + keys.digests
            if arrays := kept.read(self.name):
                self.is_kept = np.isin(self.versions, arrays["versions"])
                known = set(map(tuple, arrays["places"].tolist()))
                self.new_places = [place for place in places if place not in known]
                self.earlier = [arrays["fits"][np.isin(arrays["fits"][:, DATE], dates[self.is_kept])]]

    def lazy(self) -> list[da.Array]:
        """Return the fits that are missing, as an array for each run of days."""
        graph, lifetime = self.region.graph, self.region.lifetime
        return [
            daily_rates(graph.observations_on(days, extras=()), graph.choices.options, places, lifetime)
            for wanted, places in ((self.is_kept, self.new_places), (~self.is_kept, self.places))
            for days in (consecutive(np.flatnonzero(wanted)) if places else ())
        ]

    def computed(self, values: Sequence[np.ndarray]) -> dict[Cell, np.ndarray]:
        """Join the values of `lazy` with the fits that were kept, keep them all, and return each place's."""
        tables = [table for array in values for chunk in array.flat for table in chunk]
        found = by_place([table for table in tables + self.earlier if len(table)], self.places)
        if self.kept and found:
            fits = np.vstack(list(found.values()))
            self.kept.write(self.name, {"places": np.array(self.places), "versions": self.versions, "fits": fits})
        return found
