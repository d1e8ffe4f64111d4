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
from dpipe.sources.inventories.reading import InventoryFile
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
            "ch4", DateRange.parse(year, year).as_range()
        )
        in_tg_per_year.notes, grid = " ".join(read.notes), Grid.covering(Box(*box), 0.25)
        return (read.on(grid) * grid.area).sum() * YEAR / 1e9

    return in_tg_per_year


def with_bounds(data, start, end):
    return data.assign(time_bnds=(("time", "nv"), [pd.to_datetime([start, end])]))


MONTHS = pd.date_range("2021-01-01", periods=12, freq="MS")
BY_MONTH = inventory(TONNES * MONTHS.days_in_month.values / 365.25, "Tonnes", times=MONTHS)


@pytest.mark.parametrize(
    "data",
    [
        inventory(TONNES, "Tonnes", times=pd.date_range("2010", periods=12, freq="YS")),
        inventory(TONNES, "Tonnes", times=np.arange(2010, 2022)),
        BY_MONTH,
        inventory(TONNES, "Tonnes", times=[2021]),
        with_bounds(BY_MONTH.isel(time=[5]), "2021-06-01", "2021-07-01"),
        inventory(TONNES, "Mg/Yr"),
        inventory(TONNES / 1e6, "Mt CH4/yr"),
        BY_MONTH.isel(time=[0, 1, 2]),
        inventory(FLUX * 86400, "kg m-2", times=pd.date_range("2021-03-01", periods=12)),
        inventory(FLUX * 1e9, "10^-9 kg m-2 s-1"),
        inventory(FLUX * 1e9, "1e-9 kg(CH4)/m2/s"),
        inventory(FLUX * YEAR * 1e3, "Mg CH4 a-1 km-2"),
        inventory().isel(lat=slice(None, None, -1)).rename(lat="Latitude", lon="Longitude").transpose(),
    ],
    ids=range(13),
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
        (inventory(units=""), "has no units.*--inventory-units"),
        (inventory(TONNES), "which is implausible"),
        (inventory(long_name="Emissions of carbon dioxide"), "of CO2"),
        (inventory(name="EmisCO_Total"), "of CO, and the cube holds CH4"),
        (inventory(cell_methods="time: maximum"), "statistic"),
        (inventory().expand_dims(level=2), "extra dimension level"),
        (inventory(TONNES, "mt CH4/yr"), "ambiguous.*--inventory-units"),
        (inventory(TONNES, "MT/YR"), "ambiguous"),
        (inventory(TONNES, "MG/YR"), "ambiguous"),
        (BY_MONTH.isel(time=5), "how long a step lasts.*'Tonnes/month'"),
        (BY_MONTH.isel(time=[0]).assign_attrs(comment="Scaled to annual totals"), "how long a step lasts"),
        (inventory().assign_coords(lat=[40, 40.5, 43, 43.5]), "gap"),
    ],
    ids=range(14),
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
    cube = noisy_cube(days=8, ny=30, nx=26, west=-106.40625, south=28.125, step=0.25, seen=1)
    cube = cube.assign_coords(lon=-106.25 + 0.3125 * np.arange(26))
    spec = f"{records}/inventories/prior_2019.nc:EmisCH4_{names}"
    table = dpipe.budget(cube, "-105.15625,29.375,-99.84375,34.125", inventory=spec, inventory_units="kg m-2 s-1")
    assert table.inventory_tg_per_year[0] == pytest.approx(expected, rel=0.004)  # the file's own areas are a sphere's


@pytest.mark.parametrize(("calendar", "days"), [("365_day", 365), ("360_day", 360), ("all_leap", 366)])
@pytest.mark.parametrize("decoded", [False, True])
def test_a_models_calendar_gives_its_own_years(calendar, days, decoded):
    middles = days * (270 + (np.arange(36) + 0.5) / 12)
    data = inventory(FLUX * np.repeat([2, 1, 3], 12), times=middles)
    data.time.attrs = {"units": "days since 1750-01-01", "calendar": calendar}
    year = DateRange.parse("2021", "2021").as_range()
    read = InventoryFile.find(xr.decode_cf(data) if decoded else data).read("ch4", year)
    assert read.rates.sum() * YEAR / 1e9 == pytest.approx(1.35, rel=1e-4)


def sectors(is_even=True, **shares):
    """Each variable is a share of the whole, or a list of those that it adds up."""
    random, data = np.random.default_rng(0), xr.Dataset()
    for name, share in shares.items():
        pattern = np.ones(4) if is_even else random.dirichlet(np.ones(4)) * 4
        data[name] = (
            sum(data[part] for part in share) if isinstance(share, list) else inventory().emissions * share * pattern
        )
        data[name].attrs = {"units": "kg m-2 s-1"}
    return data


CAMS = {"agl": 0.25, "fef_coal": 0.5, "fef_gas": 0.3, "fef_oil": 0.2, "fef": ["fef_coal", "fef_gas", "fef_oil"]}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (sectors(**CAMS, sum=["agl", "fef"]), 1.25),
        (sectors(is_even=False, **CAMS, anthropogenic=["agl", "fef"]), 1.25),
        (sectors(is_even=False, oil=1, gas=2, waste=0.5, fossil=["oil", "gas"]), 3.5),
        (sectors(a=1, b=2, c=3), 6),  # which add up only by chance
        (sectors(oil=1, gas=2, all_other=0.5, area_sources=0.25), 3.75),
        (sectors(oil=1, gas=2, Total_Livestock=3), 6),
        (sectors(is_even=False, oil=1, Total_Livestock=3, Total_Waste=2, Total=["oil", "Total_Livestock"]), 6),
        (sectors(is_even=False, oil=1, enteric=2, manure=1, Total_Livestock=["enteric", "manure"]), 4),
        (sectors(is_even=False, oil=1, livestock_manure=1, TotalLivestock=3), 2),
        (sectors(is_even=False, oil=1, gas=2, total_ch4_emissions=5), 3),  # which has sectors that the file lacks
    ],
)
def test_a_total_is_known_by_its_values(total, data, expected):
    assert total(data, ":*") == pytest.approx(1.35 * expected, rel=1e-4)


@pytest.mark.parametrize(
    ("described", "ratio"),
    [
        ({"name": "NO_ene"}, 46 / 30),
        ({"name": "NOx_ene"}, 1),
        ({"name": "NO_ene", "long_name": "NOx expressed as NO2", "units": "kg NO2 m-2 s-1"}, 1),
        ({"name": "ene", "molecular_weight": 30.0}, 46 / 30),
        ({"name": "nox", "units": "kgN/m2/s"}, 46 / 14),
        (
            {"standard_name": "tendency_of_atmosphere_mass_content_of_nox_expressed_as_nitrogen_due_to_emission"},
            46 / 14,
        ),
    ],
)
def test_nox_is_counted_as_no2_whatever_mass_the_file_gives(described, ratio):
    read = InventoryFile.find(inventory(**described)).read("no2", DateRange.parse("2021", "2021").as_range())
    assert read.rates.sum() * YEAR / 1e9 == pytest.approx(1.35 * ratio, rel=1e-3)


@pytest.mark.parametrize(
    "data",
    [
        inventory(name="NO_ene"),
        inventory().assign_attrs(title="Emissions of CO2"),
        inventory(molecular_weight=78),
        inventory(standard_name="tendency_of_atmosphere_mass_content_of_benzene_due_to_emission"),
    ],
)
def test_another_gas_is_known_by_whatever_the_file_says(total, data):
    with pytest.raises(dpipe.InputError, match="the cube holds CH4"):
        total(data)


def test_a_mass_of_carbon_is_counted_as_methane(total):
    assert total(inventory(units="kgC/m2/s")) == pytest.approx(total(inventory()) * 16.043 / 12.011, rel=1e-3)


@pytest.mark.parametrize(
    "described",
    [
        {"name": "NO_ene", "long_name": "NOx expressed as NO2"},
        {"name": "nox", "comment": "Multiply by 14/46 to express it as N"},
        {"name": "nox", "long_name": "Emission of NO"},
    ],
)
def test_free_text_about_the_mass_of_nox_causes_a_refusal_and_never_a_conversion(described):
    with pytest.raises(dpipe.InputError, match="State which is correct with --inventory-units"):
        InventoryFile.find(inventory(**described)).read("no2", [0])
    read = InventoryFile.find(inventory(**described), "kg NO2 m-2 s-1").read("no2", [0])
    assert read.rates.sum() * YEAR / 1e9 == pytest.approx(1.35, rel=1e-3)


def by_sector(spec):
    read = InventoryFile.find(spec).read("ch4", DateRange.parse("2021", "2021").as_range())
    return {name: rates.sum() / FLUX / AREA for name, rates in read.sectors.items()}


@pytest.mark.parametrize(
    ("labels", "attrs"),
    [
        ([0, 1, 2], {"ids": "0: Agriculture; 1: Energy; 2: Residential, Other"}),  # as CEDS has them
        ([4, 5, 6], {"flag_values": [6, 5, 4], "flag_meanings": "Residential_Other Energy Agriculture"}),
        (["Agriculture", "Energy", "Residential, Other"], {}),
    ],
)
def test_a_sector_dimension_is_read_as_sectors(tmp_path, total, labels, attrs):
    data = inventory(name="CH4_em_anthro", times=365 * 271 + 15 + 30.4 * np.arange(12))
    data = data * xr.DataArray([1, 2, 4], {"sector": labels})
    data.time.attrs, data.sector.attrs = {"units": "days since 1750-01-01 0:0:0", "calendar": "365_day"}, attrs
    data.CH4_em_anthro.attrs = {"units": "kg m-2 s-1"}
    expected = {"Agriculture": 1, "Energy": 2, "Residential_Other": 4}
    for spec in (path := save(data, tmp_path / "ceds.nc"), f"{path}:CH4_em_anthro", data.CH4_em_anthro):
        assert by_sector(spec) == pytest.approx(expected, rel=1e-4)
    assert total(data, ":energy,Res*") == pytest.approx(1.35 * 6, rel=1e-4)


def test_several_files_are_sectors_and_neither_a_total_nor_another_year_is_added_to_them(tmp_path):
    def edgar(sector, share, year=2021, shift=0):
        data = inventory(FLUX * share, name="fluxes")
        return save(data.assign_coords(lon=data.lon + shift), tmp_path / f"v8.0_GHG_CH4_{year}_{sector}_flx.nc")

    paths = [edgar("PRO_GAS", 1), edgar("ENF", 2), edgar("TOTALS", 5)]
    assert by_sector([*paths, paths[0]]) == pytest.approx({"PRO_GAS": 1, "ENF": 2}, rel=1e-4)
    table = dpipe.budget(noisy_cube(west=9.4), "10,40.6,12,42", "e2", inventory=paths[:2])
    alone = dpipe.budget(noisy_cube(west=9.4), "10,40.6,12,42", "e2", inventory=paths[0])
    assert table.inventory_tg_per_year[0] == pytest.approx(3 * alone.inventory_tg_per_year[0])
    for other, message in ((edgar("ENF", 2, 2020), "apart from any date"), (edgar("AGS", 1, shift=1), "regrid")):
        with pytest.raises(dpipe.InputError, match=message):
            by_sector([*paths, other])
