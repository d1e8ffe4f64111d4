"""Each inventory holds 1.35 Tg/yr, spread evenly over 10 to 12 E and 40 to 42 N, unless it says otherwise."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import dpipe
from dpipe.dates import DateRange
from dpipe.grid import Box, Grid
from dpipe.sources.inventory import InventoryFile
from tests.builders import noisy_cube, save

YEAR = 365.25 * 86400
AREA = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.segmentize(shapely.box(10, 40, 12, 42), 0.01))[0])
FLUX = 1.35e9 / YEAR / AREA  # kg m-2 s-1
TONNES = 1.35e6 / 16


def inventory(value=FLUX, units="kg m-2 s-1", name="emissions", times=None, **attributes):
    field = xr.DataArray(np.ones((4, 4)), {"lat": 40.25 + np.arange(4) / 2, "lon": 10.25 + np.arange(4) / 2})
    field = field * (value if times is None else xr.DataArray(value * np.ones(len(times)), {"time": times}))
    return field.assign_attrs(attributes | ({"units": units} if units else {})).to_dataset(name=name)


@pytest.fixture
def total(tmp_path):
    def in_tg_per_year(data, spec="", units=None, box=(0, 30, 20, 50), year="2021"):
        read = InventoryFile.find(f"{save(data, tmp_path / 'a.nc')}{spec}", units).read(
            "ch4", DateRange.parse(year, year)
        )
        in_tg_per_year.notes, grid = " ".join(read.notes), Grid.covering(Box(*box), 0.25)
        return (read.on(grid) * grid.area).sum() * YEAR / 1e9

    return in_tg_per_year


MONTHS = pd.date_range("2021-01-01", periods=12, freq="MS")
BY_MONTH = inventory(TONNES * MONTHS.days_in_month.values / 365.25, "Tonnes", times=MONTHS)


@pytest.mark.parametrize(
    "data",
    [
        inventory(TONNES, "Tonnes", times=pd.date_range("2010", periods=12, freq="YS")),
        inventory(TONNES, "Tonnes", times=np.arange(2010, 2022)),
        BY_MONTH,
        BY_MONTH.isel(time=[5]),
        BY_MONTH.isel(time=5),
        BY_MONTH.isel(time=[0, 1, 2]),
        inventory(FLUX * 86400, "kg m-2", times=pd.date_range("2021-03-01", periods=12)),
        inventory(FLUX * 1e9, "10^-9 kg m-2 s-1"),
        inventory(FLUX * 1e9, "1e-9 kg(CH4)/m2/s"),
        inventory(FLUX * YEAR * 1e3, "Mg CH4 a-1 km-2"),
        inventory().isel(lat=slice(None, None, -1)).rename(lat="Latitude", lon="Longitude").transpose(),
    ],
    ids=range(11),
)
def test_dates_and_units_give_the_same_rate(total, data):
    assert total(data) == pytest.approx(1.35, rel=1e-4)


def test_the_years_of_the_observations_are_used_or_else_the_nearest(total):
    data = inventory(FLUX * np.array([1, 2, 4]), times=pd.date_range("2018", periods=3, freq="YS"))
    assert total(data, year="2019") == pytest.approx(2.7, rel=1e-4) and "2019" in total.notes
    assert total(data, year="2023") == pytest.approx(5.4, rel=1e-4) and "2020" in total.notes


@pytest.mark.parametrize("fill", [-999, -9999.9, 1e20, 9.96921e36])
def test_an_undeclared_fill_is_left_out_and_named(total, fill):
    data = inventory(TONNES, "t/yr")
    data.emissions[0] = fill
    assert total(data) == pytest.approx(1.35 * 3 / 4) and f"{fill:g}" in total.notes


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (inventory(units="kg m-3 s-1"), "not a rate"),
        (inventory(units="kg CO2 m-2 s-1"), "not a rate"),
        (inventory(units="kgC/m2/s"), "not a rate"),
        (inventory(units=""), "has no units.*--inventory-units"),
        (inventory(TONNES), "cannot be"),
        (inventory(long_name="Emissions of carbon dioxide"), "of CO2"),
        (inventory(name="EmisCO_Total"), "of CO, and the cube holds CH4"),
        (inventory(cell_methods="time: maximum"), "statistic"),
        (inventory().expand_dims(sector=2), "extra dimension sector"),
        (inventory().assign_coords(lat=[40, 40.5, 43, 43.5]), "gap"),
    ],
    ids=range(10),
)
def test_what_cannot_be_an_inventory_of_the_gas_is_refused(total, data, message):
    with pytest.raises(dpipe.InputError, match=message):
        total(data)


def test_a_hemco_grid_with_its_half_rows_at_the_poles(total):
    lat = np.clip(np.arange(-90, 91, 2.0), -89.5, 89.5)
    field = xr.DataArray(
        np.zeros((91, 145)), {"lat": lat, "lon": np.linspace(-180, 180, 145)}, attrs={"units": "Gg/yr"}
    )
    field[-1] = 1
    assert total(field.to_dataset(name="e"), box=(-180, 89, 180, 90)) == pytest.approx(0.144)


def test_sectors_are_summed_by_name_or_pattern_and_a_total_is_never_counted_twice(total):
    shares = {"ch4_oil": 1 / 3, "ch4_gas": 2 / 3, "ch4_total": 1, "ch4_gas_uncertainty": 5, "cell_area": 1e6}
    data = xr.merge([inventory(FLUX * share, name=name) for name, share in shares.items()])
    for spec in (":ch4_oil,CH4_GAS", ":ch4_oil+ch4_g*", ":ch4_*", ":*"):
        assert total(data, spec) == pytest.approx(1.35, rel=1e-4)
    assert "ch4_total is left out" in total.notes
    for spec, message in (
        ("", "name its variable"),
        (":ch4_oil,ch4_total", "twice"),
        (":co2_*", "no variable matches"),
    ):
        with pytest.raises(dpipe.InputError, match=message):
            total(data, spec)


@pytest.mark.parametrize(
    ("names", "expected"), [("Gas", 0.552), ("Oil,EmisCH4_Gas", 0.987), ("Total", 1.202), ("*", 1.202)]
)
def test_the_real_prior_gives_its_published_totals(records, names, expected):
    cube = noisy_cube(days=4, ny=30, nx=26, west=-106.40625, south=28.125, step=0.25, seen=1)
    cube = cube.assign_coords(lon=-106.25 + 0.3125 * np.arange(26))
    spec = f"{records}/inventories/prior_2019.nc:EmisCH4_{names}"
    table = dpipe.budget(cube, "-105.15625,29.375,-99.84375,34.125", inventory=spec, inventory_units="kg m-2 s-1")
    assert table.inventory_tg_per_year[0] == pytest.approx(expected, rel=0.004)  # the file's own areas are a sphere's
