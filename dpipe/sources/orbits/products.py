"""The table of products, and the rows that users add in TOML files. A new Level 2 product needs only a new row.

Methane's averaging kernel at the ground is the last layer of `column_averaging_kernel`, and the first layer of WFMD's
`xch4_averaging_kernel` or HARP's `_avk`. SRON's version number serves as its collection.
"""

import dataclasses
import fnmatch
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dpipe.caveats import UNCORRECTED
from dpipe.errors import InputError, choose, listing
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.files.variable import Container, Variable
from dpipe.text import read_toml


@dataclass(frozen=True)
class Field:
    """Where a file keeps one quantity."""

    path: str  # alternatives are separated by |, and a name may hold *
    units: str | None = None  # overrides the file's own
    index: int | None = None  # along a last axis that pixels do not span; without it, only a column's layers are summed

    def find(self, file: Container) -> Variable | None:
        for path in self.path.split("|"):
            group, slash, name = path.rpartition("/")
            for match in fnmatch.filter(file.names(group), name) if "*" in name else [name]:
                if variable := file.get(group + slash + match):
                    return variable
        return None

    def __str__(self) -> str:
        return self.path.split("|")[0]


@dataclass(frozen=True)
class KernelProfile:
    """Where an NO2 product keeps its averaging kernel in each layer, and the pressures of those layers."""

    kernel: Field
    air_mass_factors: tuple[Field, Field] | None = None  # total and tropospheric, if the kernel is the total column's
    hybrid: tuple[Field, Field] | None = None  # a and b, by which a layer's bounds are a + b × the surface pressure
    pressure_bounds: Field | None = None  # of each pixel's layers, in place of `hybrid`


@dataclass(frozen=True)
class Product:
    """Where one kind of Level 2 file keeps each quantity. A quantity that it lacks is None."""

    name: str
    gas: str
    value: Field  # a mixing ratio or a column, as its units say
    time: Field  # CF numbers, ISO text, or rows of year, month, day, hour, minute and second
    longitude_corners: Field | None = None
    latitude_corners: Field | None = None
    longitude: Field | None = None  # of the centre, round which a pixel without corners gets its nominal footprint
    latitude: Field | None = None
    pixel_size: tuple[float, float] | None = None  # km across and along the track, if not TROPOMI's
    time_offset: Field | None = None  # added to `time`
    time_text: Field | None = None  # used where the offsets are corrupt
    quality: Field | None = None
    quality_range: tuple[float, float] = (0, 1)  # worst and best, once unpacked
    quality_optional: bool = False
    min_qa: float = 0.5
    dry_air: Field | None = None  # column or subcolumns; else dry pressure is surface pressure less water
    surface_pressure: Field | None = None
    water: Field | None = None
    altitude: Field | None = None
    albedo: Field | None = None
    albedo_nir: Field | None = None
    averaging_kernel: Field | None = None  # its `index` is the layer at the ground
    kernel_profile: KernelProfile | None = None  # from which NO2's `averaging_kernel` is worked out
    aerosol: Field | None = None
    chi_square: Field | None = None  # of the retrieval's fit
    surface_class: Field | None = None  # Sentinel-5P's bit field
    land_fraction: Field | None = None
    u: Field | None = None
    v: Field | None = None
    marks: tuple[tuple[str, str], ...] = ()  # (attribute, pattern): tells the product where `value` is absent
    value_pattern: str = ""  # what the name of another value variable of this gas must match
    named: tuple[str, ...] = ()  # fields that a user named: a file must hold them, so that a misspelt one is noticed
    caveat: str = ""
    credit: str = "Contains modified Copernicus Sentinel data."

    def with_variable(self, name: str | None) -> "Product":
        """The product with another value variable, which may be named without its group."""
        if name is None or name == str(self.value):
            return self
        group = str(self.value).rpartition("/")[0]
        value = Field(f"{group}/{name}" if group and "/" not in name else name.strip("/"))
        # The tropospheric kernel says nothing of a slant column or a total one.
        return replace(self, value=value, kernel_profile=self.kernel_profile if value == self.value else None)

    def is_marked_on(self, file: Container) -> bool:
        return any(re.search(pattern, str(file.attribute(name))) for name, pattern in self.marks)

    def describes(self, file: Container) -> bool:
        return self.is_marked_on(file) or self.value.find(file) is not None

    def fits(self, file: Container, *, dated: bool = True) -> bool:
        """Whether the file holds the least that this row needs."""
        needs: list[list[Field | None]] = [[self.value], [self.latitude_corners, self.latitude]]
        needs += [[self.time, self.time_text]] if dated else []
        needs += [[self.quality]] if self.quality and not self.quality_optional else []
        return all(any(field and field.find(file) for field in fields) for fields in needs)


_GEO, _INPUT, _DETAIL = (
    f"PRODUCT/SUPPORT_DATA/{group}/" for group in ("GEOLOCATIONS", "INPUT_DATA", "DETAILED_RESULTS")
)


def _sentinel(gas: str, value: str) -> Product:
    """What the operational Sentinel-5P products of all gases share."""
    return Product(
        name=f"s5p-{gas}",
        gas=gas,
        value=Field(f"PRODUCT/{value}"),
        longitude_corners=Field(_GEO + "longitude_bounds"),
        latitude_corners=Field(_GEO + "latitude_bounds"),
        longitude=Field("PRODUCT/longitude"),
        latitude=Field("PRODUCT/latitude"),
        time=Field("PRODUCT/time"),
        time_offset=Field("PRODUCT/delta_time"),
        time_text=Field("PRODUCT/time_utc"),
        quality=Field("PRODUCT/qa_value"),
        surface_pressure=Field(_INPUT + "surface_pressure"),
        altitude=Field(_INPUT + "surface_altitude"),
        surface_class=Field(_INPUT + "surface_classification"),
        land_fraction=Field(f"{_INPUT}land_fraction|{_DETAIL}land_fraction|PRODUCT/land_fraction"),
        u=Field(_INPUT + "eastward_wind"),
        v=Field(_INPUT + "northward_wind"),
        marks=tuple((name, rf"^S5P_(?!BLND)...._L2__{gas.upper()}_") for name in ("id", "HDF5_GLOBAL.id")),
    )


def _harp(gas: str, value: str, min_qa: float = 0.5, caveat: str = "") -> Product:
    """A product that HARP has converted to its own names."""
    return Product(
        name=f"harp-{gas}",
        gas=gas,
        value=Field(value),
        longitude_corners=Field("longitude_bounds"),
        latitude_corners=Field("latitude_bounds"),
        longitude=Field("longitude"),
        latitude=Field("latitude"),
        time=Field("datetime_start|datetime"),
        quality=Field(f"*{gas.upper()}_*_validity"),
        quality_range=(0, 100),
        quality_optional=True,
        min_qa=min_qa,
        dry_air=Field("dry_air_column_number_density"),
        surface_pressure=Field("surface_pressure"),
        water=Field("H2O_column_number_density"),
        altitude=Field("surface_altitude"),
        albedo=Field("surface_albedo"),
        averaging_kernel=Field("CH4_column_*_avk", index=0) if gas == "ch4" else None,
        aerosol=Field("aerosol_optical_depth"),
        u=Field("surface_zonal_wind_velocity"),
        v=Field("surface_meridional_wind_velocity"),
        marks=(("Conventions", "HARP"),),
        value_pattern=f"(^|_){gas.upper()}_",
        caveat=caveat,
    )


def _soundings(gas: str, values: str, min_qa: float = 0.5) -> Product:
    """Soundings that someone has taken out of their product, under the names that people usually give them."""
    return Product(
        name=f"soundings-{gas}",
        gas=gas,
        value=Field(values),
        longitude_corners=Field("longitude_bounds|lon_bounds|longitude_corners|lon_corners|lon_corner|lon_bnds"),
        latitude_corners=Field("latitude_bounds|lat_bounds|latitude_corners|lat_corners|lat_corner|lat_bnds"),
        longitude=Field("longitude|lon|long|lng|longitude_center|center_lon"),
        latitude=Field("latitude|lat|latitude_center|center_lat"),
        time=Field("time_utc|time|datetime|date"),
        quality=Field("qa_value|qa|qa_values"),
        quality_optional=True,
        min_qa=min_qa,
        dry_air=Field("dry_air_column|dry_air_subcolumns|dry_air_column_number_density"),
        surface_pressure=Field("surface_pressure|psurf|p_surf|surf_pressure|sp|ps|pressure"),
        water=Field("water_total_column|h2o_column"),
        altitude=Field("altitude|surface_altitude|elevation|surface_elevation|alt|elev"),
        albedo=Field("surface_albedo_SWIR|albedo_swir|swir_albedo|albedo|surface_albedo|apparent_albedo"),
        albedo_nir=Field("surface_albedo_NIR|albedo_nir|nir_albedo"),
        averaging_kernel=Field("surface_averaging_kernel|column_averaging_kernel", index=-1) if gas == "ch4" else None,
        chi_square=Field("chi_square_SWIR"),
        aerosol=Field("aerosol_optical_thickness_SWIR|aerosol_optical_thickness|aerosol_optical_depth|aot|aod"),
        surface_class=Field("surface_classification"),
        land_fraction=Field("land_fraction"),
        u=Field("eastward_wind|u10|u"),
        v=Field("northward_wind|v10|v"),
    )


S5P_CH4 = replace(
    _sentinel("ch4", "methane_mixing_ratio_bias_corrected"),
    dry_air=Field(_INPUT + "dry_air_subcolumns"),
    water=Field(_DETAIL + "water_total_column"),
    albedo=Field(_DETAIL + "surface_albedo_SWIR"),
    albedo_nir=Field(_DETAIL + "surface_albedo_NIR"),
    averaging_kernel=Field(_DETAIL + "column_averaging_kernel", index=-1),
    aerosol=Field(_DETAIL + "aerosol_optical_thickness_SWIR"),
    chi_square=Field(_DETAIL + "chi_square_SWIR"),
)
S5P_NO2 = replace(
    _sentinel("no2", "nitrogendioxide_tropospheric_column"),
    min_qa=0.75,
    albedo=Field(_INPUT + "surface_albedo_nitrogendioxide_window"),
    kernel_profile=KernelProfile(
        Field("PRODUCT/averaging_kernel"),
        air_mass_factors=(Field("PRODUCT/air_mass_factor_total"), Field("PRODUCT/air_mass_factor_troposphere")),
        hybrid=(Field("PRODUCT/tm5_constant_a"), Field("PRODUCT/tm5_constant_b")),
    ),
)
S5P_CO = replace(
    _sentinel("co", "carbonmonoxide_total_column"),
    surface_pressure=Field(f"{_INPUT}surface_pressure|{_DETAIL}pressure_levels", index=-1),
)
BLENDED = Product(
    name="blended",
    gas="ch4",
    value=Field("methane_mixing_ratio_blended"),
    longitude_corners=Field("longitude_bounds"),
    latitude_corners=Field("latitude_bounds"),
    longitude=Field("longitude"),
    latitude=Field("latitude"),
    time=Field("time_utc"),
    quality=Field("qa_value"),
    dry_air=Field("dry_air_subcolumns"),
    surface_pressure=Field("surface_pressure"),
    altitude=Field("surface_altitude"),
    albedo=Field("surface_albedo_SWIR"),
    albedo_nir=Field("surface_albedo_NIR"),
    averaging_kernel=Field("column_averaging_kernel", index=-1),
    chi_square=Field("chi_square_SWIR"),
    surface_class=Field("surface_classification"),
    marks=(("Title", "^Blended TROPOMI"),),
    credit="Blended TROPOMI+GOSAT methane: Harvard University, Balasus et al. (2023), who ask to be contacted "
    "before it is used in a publication. Contains modified Copernicus Sentinel data.",
)
WFMD = Product(
    name="wfmd",
    gas="ch4",
    value=Field("xch4"),
    longitude_corners=Field("longitude_corners"),
    latitude_corners=Field("latitude_corners"),
    longitude=Field("longitude"),
    latitude=Field("latitude"),
    time=Field("time"),
    quality=Field("xch4_quality_flag"),
    quality_range=(1, 0),
    surface_pressure=Field("surface_pressure|pressure_levels", index=0),
    water=Field("h2o_column"),
    altitude=Field("altitude"),
    albedo=Field("apparent_albedo"),
    averaging_kernel=Field("xch4_averaging_kernel", index=0),
    land_fraction=Field("land_fraction"),
    marks=(("id", "WFMD"),),
    value_pattern="ch4",
    credit="TROPOMI/WFMD: University of Bremen, ESA CCI. Contains modified Copernicus Sentinel data.",
)
SRON = Product(
    name="sron",
    gas="ch4",
    value=Field("target_product/xch4_corrected", "ppb"),
    longitude_corners=Field("instrument/longitude_corners"),
    latitude_corners=Field("instrument/latitude_corners"),
    longitude=Field("instrument/longitude_center"),
    latitude=Field("instrument/latitude_center"),
    time=Field("instrument/time"),
    quality=Field("diagnostics/qa_value"),
    surface_pressure=Field("meteo/surface_pressure", "hPa"),
    water=Field("side_product/h2o_column", "molecules cm-2"),
    altitude=Field("meteo/surface_altitude", "m"),
    albedo=Field("side_product/surface_albedo", index=1),
    albedo_nir=Field("side_product/surface_albedo", index=0),
    averaging_kernel=Field("target_product/xch4_column_averaging_kernel", index=-1),
    u=Field("meteo/u10", "m s-1"),
    v=Field("meteo/v10", "m s-1"),
    credit="Scientific TROPOMI methane: SRON. Contains modified Copernicus Sentinel data.",
)

_METHANE = (  # corrected values first
    "methane_mixing_ratio_bias_corrected|methane_mixing_ratio_blended|xch4_corrected|xch4_bias_corrected|xch4_bc|"
    "CH4_column_volume_mixing_ratio_dry_air_bias_corrected|xch4|methane_mixing_ratio|"
    "CH4_column_volume_mixing_ratio_dry_air|methane|ch4"
)
SOUNDINGS = {
    "ch4": _soundings("ch4", _METHANE),
    "no2": _soundings("no2", "nitrogendioxide_tropospheric_column|tropospheric_NO2_column_number_density|no2", 0.75),
    "co": _soundings("co", "carbonmonoxide_total_column|CO_column_number_density|xco|co"),
    "so2": _soundings("so2", "sulfurdioxide_total_vertical_column|SO2_column_number_density|so2"),
    "hcho": _soundings("hcho", "formaldehyde_tropospheric_vertical_column|hcho"),
}
PRODUCTS = (
    S5P_CH4,
    S5P_NO2,
    S5P_CO,
    BLENDED,
    WFMD,
    replace(
        WFMD,
        name="wfmd-co",
        gas="co",
        value=Field("xco"),
        quality=Field("xco_quality_flag"),
        value_pattern="co",
        averaging_kernel=None,
    ),
    SRON,
    _harp("ch4", "CH4_column_volume_mixing_ratio_dry_air", caveat=UNCORRECTED),
    replace(
        _harp("no2", "tropospheric_NO2_column_number_density", min_qa=0.75),
        kernel_profile=KernelProfile(
            Field("tropospheric_NO2_column_number_density_avk"), pressure_bounds=Field("pressure_bounds")
        ),
    ),
    _harp("co", "CO_column_number_density"),
    _harp("so2", "SO2_column_number_density"),
    _harp("hcho", "tropospheric_HCHO_column_number_density"),
)
# HARP's and Earth Engine's Level 3, and then any other grid.
GRIDS = (
    *(
        replace(
            row,
            name=f"level3-{row.gas}",
            value=Field(f"{row.value}_bias_corrected|{row.value}"),
            quality=None,
            kernel_profile=None,
            caveat="",
        )
        for row in PRODUCTS
        if row.name.startswith("harp")
    ),
    *(replace(row, name=f"grid-{gas}", credit="") for gas, row in SOUNDINGS.items()),
)


def is_uncorrected(name: str) -> bool:
    """Whether a variable has Sentinel-5P's or HARP's name for methane without its bias correction."""
    return name.rpartition("/")[2].casefold() in ("methane_mixing_ratio", "ch4_column_volume_mixing_ratio_dry_air")


def check_corrected(file: Container | None, name: str) -> None:
    """Refuse a value that the user has not named, if its name says that it is methane without the bias correction.

    HARP gives both kinds one name, and records which was chosen only in the file's history.
    """
    if is_uncorrected(name) and not (file and "ch4=bias_corrected" in str(file.attribute("history"))):
        raise InputError(
            f"its {name} is methane without the bias correction, in which bright and dark ground look like sources "
            "and sinks; give the corrected values (from HARP, with `-o ch4=bias_corrected`), or accept these with "
            f"--variable {name}"
        )


def product_named(name: str) -> Product:
    return next(row for row in (*PRODUCTS, *SOUNDINGS.values(), *GRIDS) if row.name == name)


def candidates(file: Container) -> list[Product]:
    """The rows that describe a file, those whose value it holds first."""
    rows = [row for row in PRODUCTS if row.describes(file)]
    if not any(row.fits(file) or row.is_marked_on(file) for row in rows):
        soundings = [row for row in SOUNDINGS.values() if row.fits(file, dated=bool(rows))]
        rows = soundings or rows
    return sorted(rows, key=lambda row: row.value.find(file) is None)


def recognise(file: Container, gas: str | None = None, variable: str | None = None) -> Product:
    """The row for a file, by its content."""
    rows = candidates(file)
    if not rows:
        raise InputError("it is no orbit file of a product that dpipe knows; describe a new one with --product")
    of_gas = [row for row in rows if gas in (None, row.gas)]
    if not of_gas:
        raise InputError(f"it holds {listing(dict.fromkeys(row.gas for row in rows))}, not {gas}")
    for row in of_gas:
        if variable is None and (value := row.value.find(file)):
            check_corrected(file, value.name)
        if variable is None or re.search(row.value_pattern, variable):
            return row.with_variable(variable)
    raise InputError(f"{variable} is not a variable of {listing(row.gas for row in of_gas)}; check --gas")


# The keys of a product file.
_FIELDS = tuple(field.name for field in dataclasses.fields(Product) if "Field" in str(field.type))
_KEYS = ("name", "gas", "quality_range", "min_qa", "pixel_size", "credit", *_FIELDS)


def read_product_file(path: Path) -> dict[str, Any]:
    """The file's table, checked."""
    table = {"name": path.stem} | read_toml(path, _KEYS)
    try:
        product_from(table, with_usual_names=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table


def product_from(table: Mapping[str, Any], *, with_usual_names: bool = False) -> Product:
    """The row that a product file's table describes.

    With the usual names, which tables of soundings have, it need only name what a file calls otherwise.
    """
    position = ("longitude", "latitude") if "latitude" in table else ("longitude_corners", "latitude_corners")
    required = ("gas",) if with_usual_names else ("gas", "value", *position, "time")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"A product needs {listing(missing)}.")
    gas = choose("gas", table["gas"], MOLAR_MASS)
    try:
        worst, best = (float(limit) for limit in table.get("quality_range", (0, 1)))
        across, along = (float(km) for km in table.get("pixel_size", (1, 1)))
        min_qa = float(table.get("min_qa", 0.5))
    except (TypeError, ValueError):
        raise InputError(
            "quality_range must be two numbers, [worst, best]. pixel_size must be two numbers, [across, along]. "
            "min_qa must be one number."
        ) from None
    if worst == best:
        raise InputError("The two ends of quality_range, [worst, best], must differ.")
    if not (0 < across <= 500 and 0 < along <= 500):
        raise InputError("pixel_size is in km, and must be above 0 and at most 500.")
    fields: dict[str, Any] = {key: _field(key, table[key]) for key in _FIELDS if key in table}
    usual = {key: getattr(SOUNDINGS[gas], key) for key in _FIELDS if with_usual_names}
    return Product(
        name=str(table["name"]),
        gas=gas,
        quality_range=(worst, best),
        quality_optional="quality" not in table,
        min_qa=min_qa,
        pixel_size=(across, along) if "pixel_size" in table else None,
        credit=str(table.get("credit", "")),
        named=tuple(fields),
        **(usual | fields),
    )


def _field(key: str, spec: Any) -> Field:
    """A variable's name, or a table of `variable`, `units` and `index`."""
    table = spec if isinstance(spec, dict) else {"variable": spec}
    table = {choose(f"key of {key}:", name, ("variable", "units", "index")): value for name, value in table.items()}
    path, units, index = table.get("variable"), table.get("units"), table.get("index")
    if not (isinstance(path, str) and isinstance(units, str | None) and isinstance(index, int | None)):
        raise InputError(f'{key} must be a variable\'s name, or such as {{variable = "p", units = "hPa", index = 0}}.')
    return Field(path.strip().strip("/"), units, index)
