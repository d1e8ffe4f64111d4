"""A search's folder holds what its best inputs give, counts each overpass once, and belongs to one request."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.plumes import chance
from tests.builders import DETAIL, SUBCOLUMN, noisy_cube, s5p_name, save, snapshot
from tests.plumes.nights import bring, orbit, results, sky, wind, without_ids
from tests.plumes.sky import RATE
from tests.plumes.test_search import search

pytestmark = pytest.mark.usefixtures("quick_figures")
SPEED = 13**0.5


def flat(path, variable, dated=True, **attributes):
    """The first day's pixels as one list, as the Blended product and many users' subsets have them."""
    scene, count = sky(), 60 * 44
    fields = {variable: (scene.xch4.ravel(), "1e-9"), "qa_value": (1.0, "1"), "surface_pressure": (95_600.0, "Pa")}
    fields |= {"eastward_wind": (3.0, "m s-1"), "northward_wind": (-2.0, "m s-1")}
    data = xr.Dataset({name: ("nobs", np.full(count, x), {"units": units}) for name, (x, units) in fields.items()})
    data["dry_air_subcolumns"] = ("nobs", "layer"), np.full((count, 12), SUBCOLUMN), {"units": "mol m-2"}
    for name, corners in zip(("longitude", "latitude"), scene.corners):
        data[f"{name}_bounds"] = ("nobs", "corner"), corners.reshape(-1, 4)
    if dated:
        data["time_utc"] = "nobs", np.full(count, "2021-06-01T12:30:00.000000Z")
    return save(data.assign_attrs(attributes), path)


def test_other_winds_give_a_fresh_folders_result(tmp_path):
    out, wrong = tmp_path / "out", wind(1, factor=3)
    too_high = search(orbit(1), [wrong, wind(1)], out=out)  # of two files, the one whose name sorts last counts
    corrected = search(orbit(1), wind(1), out=out)
    assert (too_high.wind_speed.item(), corrected.wind_speed.item()) == pytest.approx((3 * SPEED, SPEED))
    assert too_high.kg_per_hour.item() == pytest.approx(3 * corrected.kg_per_hour.item(), rel=0.02)
    search(orbit(1), wind(1), out=tmp_path / "fresh")
    assert results(out) == results(tmp_path / "fresh")
    assert not any(str(orbit(1).parent).encode() in content for content in results(out).values())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_two_zarr_stores_of_one_name_are_other_winds(tmp_path):
    for factor in (1, 2):
        store = tmp_path / f"times {factor}/winds.zarr"
        xr.load_dataset(wind(1, factor=factor)).drop_vars("expver").drop_encoding().to_zarr(store)
        assert search(orbit(1), store, out=tmp_path / "out").wind_speed.item() == pytest.approx(factor * SPEED)


def test_another_request_is_refused_before_any_work_and_with_overwrite_gives_a_fresh_folder(tmp_path):
    raw = {"methane_mixing_ratio": (sky().xch4, "1e-9"), DETAIL + "surface_albedo_NIR": (0.2, "1")}
    file, out, (lon, lat) = sky().write(tmp_path, raw), tmp_path / "out", sky().site
    search([file, orbit(2)], [wind(1), wind(2)], out=out)
    before, usual = snapshot(out), {"search": "global"}
    others = {
        "wind_facts": usual | {"wind_facts": {"units": "km/h"}},
        "variable": usual | {"variable": "methane_mixing_ratio"},
        "wind_scale": usual | {"wind_scale": 1.5},
        "max_albedo": usual | {"max_albedo": 0.5},
        "search": {"search": (lon - 1, lat - 1, lon + 1, lat + 1)},
        "at": {"at": (lon, lat)},
    }
    for name, options in others.items():
        with pytest.raises(dpipe.InputError, match=f"another request.*{name}"):
            dpipe.plume(file, wind(1), out=out, **options)
        assert snapshot(out) == before
    for name in ("search", "at", "wind_scale"):
        dpipe.plume(file, wind(1), out=out, overwrite=True, **others[name])
        dpipe.plume(file, wind(1), out=tmp_path / name, **others[name])
        assert results(out) == results(tmp_path / name) and len(list(out.glob("plumes/*"))) == 1
        assert len(list(out.glob(".search/request-*"))) == (name != "at")


def test_a_second_run_at_a_site_may_add_overpasses_but_not_drop_them_or_change_the_site(tmp_path):
    out, (lon, lat) = tmp_path / "out", sky().site
    dpipe.plume(orbit(2), "product", (lon, lat), out=out, start="2021-06-02")
    assert len(dpipe.plume([orbit(1), orbit(2, "RPRO")], "product", (lon, lat), out=out)) == 2
    with pytest.raises(dpipe.InputError, match=r"would leave out \(2021-06-02\)"):
        dpipe.plume(orbit(1), "product", (lon, lat), out=out)
    with pytest.raises(dpipe.InputError, match="another request"):
        dpipe.plume([orbit(1), orbit(2)], "product", (lon + 0.1, lat), out=out)


def test_replacing_a_search_leaves_an_estimates_sources(tmp_path):
    cube, out = noisy_cube(days=120, seen=1), tmp_path / "out"
    cube["xch4"][:, 7, 9:12] += 80
    dpipe.estimate(cube.assign(u=0 * cube.u + 4, v=0 * cube.v), out=out)
    hotspots = pd.read_csv(out / "sources.csv").id.tolist()
    search(orbit(1), out=out)
    assert len(pd.read_csv(out / "sources.csv")) == len(hotspots) + 1 > 1
    dpipe.plume(orbit(1), "product", sky().site, out=out, overwrite=True)
    assert pd.read_csv(out / "sources.csv").id.tolist() == hotspots


def test_a_search_by_an_earlier_release_is_neither_continued_nor_lost(tmp_path):
    out, figure = tmp_path / "out", "plumes/38.49N-054.20E_20210101T090000.png"
    files = {
        "plumes.csv": "old",
        ".search/settings.json": "{}",
        ".search/a.orbit": "x",
        figure: "",
        "plumes/mine.png": "",
    }
    files[".dpipe.json"] = json.dumps({"files": ["plumes.csv"], "groups": {"search": {"plumes.csv": ""}}})
    for name, text in files.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(text)
    before = snapshot(out)
    with pytest.raises(dpipe.InputError, match="earlier release, whose rates are not comparable"):
        search(orbit(1), out=out)
    assert snapshot(out) == before
    for folder in (out, tmp_path / "fresh"):
        search(orbit(1), out=folder, overwrite=True)
    assert results(out) == results(tmp_path / "fresh") | {"plumes/mine.png": b""}
    assert search(orbit(1), out=out).attrs["orbits"] == 0 and not list(out.glob(".search/*.orbit"))


def test_an_overpass_counts_once_whatever_its_file_is_called(tmp_path):
    nameless, out = orbit(1, "nameless"), tmp_path / "out"
    copy = shutil.copy(nameless, tmp_path / "copy.nc")
    for files in (nameless, copy, [copy, nameless]):
        assert len(search(files, out=out)) == 1
    with pytest.warns(dpipe.DpipeWarning, match="does not say which version it is"):
        found = search([nameless, orbit(1)], out=out)
        at_site = dpipe.plume([copy, orbit(1, "RPRO"), nameless, orbit(1)], "product", sky().site)
    assert found.file.tolist() == [orbit(1).name] and at_site.file.tolist() == [orbit(1, "RPRO").name]
    assert at_site.kg_per_hour.item() == pytest.approx(RATE, rel=0.15)
    assert [(each["detections"], each["clear_overpasses"]) for each in found.attrs["sources"]] == [(1, 1)]


def test_copies_with_no_time_count_once(tmp_path):
    files = [flat(tmp_path / name, "methane_mixing_ratio_bias_corrected", dated=False) for name in ("a.nc", "b.nc")]
    assert len(dpipe.plume(files, "product", sky().site)) == 1
    for some in (files[0], files[1], files):
        assert len(search(some, out=tmp_path / "out")) == 1


@pytest.mark.filterwarnings("ignore:Skipped")
def test_blended_and_operational_files_of_one_orbit_count_once(tmp_path):
    name, out = s5p_name("2021-06-01T12:30", stream="BLND"), tmp_path / "out"
    blended = flat(tmp_path / f"{name}.nc", "methane_mixing_ratio_blended", Title="Blended TROPOMI+GOSAT")
    assert len(search([blended, orbit(1, "RPRO")], wind(1))) == 1
    search(orbit(1), wind(1), out=out)
    with pytest.raises(dpipe.InputError, match="`product` was s5p-ch4 and is now blended"):
        search(blended, wind(1), out=out)
    relabelled = shutil.copy(orbit(1), tmp_path / f"{name}.nc")  # with the operational layout, so that both are read
    assert len(search(relabelled, wind(1), out=out)) == 1
    assert len(dpipe.plume([relabelled, orbit(1)], "product", sky().site)) == 1


def test_the_better_result_stays(tmp_path, command):
    orbits, out = bring(tmp_path / os.fsdecode(b"donn\xe9es"), orbit(1, "RPRO")), tmp_path / "out"
    words = ("plume", "--orbits", orbits, "--search", "global", "--out", out, "--winds")
    assert command(*words, wind(1)).status == 0
    best = results(out)
    assert pd.read_csv(out / "plumes.csv").kg_per_hour.item() == pytest.approx(RATE, rel=0.15)

    os.utime(orbits / orbit(1, "RPRO").name)  # copied again, after its winds have gone
    ran = command(*words, wind(2))
    assert ran.status == 3 and "winds that it was made from can no longer be read" in ran.err and results(out) == best
    assert command(*words, wind(1, "0005")).status == 3 and results(out) == best

    shutil.rmtree(orbits)
    bring(orbits, orbit(1, "OFFL"))
    assert command(*words, wind(1)).status == 0 and results(out) == best
    ran = command(*words, wind(1, factor=2))  # the worse version cannot bring the other winds in
    assert ran.status == 3 and "files that it was made from can no longer be read" in ran.err and results(out) == best


@pytest.mark.parametrize("harm", ["empty", "missing", "one digit"])
def test_a_damaged_entry_is_named_and_searched_again_if_its_file_is_there(tmp_path, harm):
    orbits, out = bring(tmp_path / "orbits", orbit(1)), tmp_path / "out"
    search(orbits, out=out)
    (page,) = out.glob(".search/*/orbits/*.json")
    search(orbit(2), out=out)
    whole = results(out)

    def damage():
        text = page.read_text()
        page.write_text(text.replace('"lat": 2', '"lat": 9').replace('"score": ', '"score":1') * (harm != "empty"))
        if harm == "missing":
            page.unlink()

    damage()
    with pytest.warns(dpipe.DpipeWarning, match=f"{orbit(1).name} was damaged or missing, so that orbit has been"):
        found = search(orbit(2), out=out)
    assert not found.attrs["skipped"] and results(out) == whole

    damage()
    shutil.rmtree(orbits)
    for _ in range(2):
        with pytest.warns(dpipe.DpipeWarning, match=f"{orbit(1).name}.*left out until the file is given again"):
            assert search(orbit(2), out=out).attrs["skipped"]
    assert not search(orbit(1), out=out).attrs["skipped"] and results(out) == whole


def test_results_whose_journal_has_gone_are_not_replaced_by_fewer(tmp_path):
    search(orbit(1), out=tmp_path)
    shutil.rmtree(tmp_path / ".search")
    with pytest.raises(dpipe.InputError, match="journal in .search is missing"):
        search(orbit(2), out=tmp_path)


def test_a_withdrawn_plume_leaves_no_figure_and_an_edited_figure_is_kept(tmp_path):
    out = tmp_path / "out"
    first, second = (out / name for name in search([orbit(1), orbit(2)], out=out).figure)
    second.write_bytes(b"with my arrows")
    mine = shutil.copy(first, out / "plumes/for the talk.png")
    empty = sky(rate=0).write(tmp_path, stream="RPRO")
    with pytest.warns(dpipe.DpipeWarning, match="You had edited"):
        found = search([empty, orbit(2, "RPRO")], out=out)
    edited = second.with_suffix(".edited.png")
    assert set(out.glob("plumes/*")) == {out / found.figure.item(), edited, mine} and not first.exists()
    assert edited.read_bytes() == b"with my arrows" != second.read_bytes()


def test_an_orbit_across_the_date_line_is_the_same_in_two_nights_as_in_one(tmp_path):
    """The source lies just west of 180°. Its plume's tail lies east of that, where it is still 1 June."""
    file = sky(east=168.6).write(tmp_path, when="2021-06-02T01:30")
    assert search(file, out=tmp_path / "out", end="2021-06-01").lon.item() < -179
    assert search(file, out=tmp_path / "out", start="2021-06-02").lon.item() > 179
    search(file, out=tmp_path / "fresh")
    assert without_ids(results(tmp_path / "out")) == without_ids(results(tmp_path / "fresh"))


def test_only_what_chance_is_unlikely_to_explain_is_announced(tmp_path, command, monkeypatch):
    monkeypatch.setattr(chance, "MAX_FALSE_ALARMS", 0.002)  # since these orbits are far smaller than real ones
    orbits, out, (lon, lat) = bring(tmp_path / "orbits", orbit(1)), tmp_path / "out", sky().site
    sky(rate=0.45 * RATE).write(orbits, when="2021-06-02T12:30")
    ran = command("plume", "--orbits", orbits, "--winds", "product", "--search", "global", "--out", out)
    table = pd.read_csv(out / "plumes.csv")
    assert table.confidence.tolist() == ["high", "high"] and table.announced.tolist() == [True, False]
    assert "2021-06-01 12:30" in ran.out and "2021-06-02" not in ran.out and "1 plume, and 1 candidate" in ran.out
    # A region that holds less than a scene counts as one, and the pixels in its margin do not count.
    small = search(orbit(1), search=(lon - 0.7, lat - 0.7, lon + 0.7, lat + 0.7))
    assert table.false_alarms[0] / small.false_alarms.item() == pytest.approx(60 * 44 / 32**2, rel=0.2)


@pytest.mark.parametrize("is_search", [True, False])
def test_what_the_rows_were_made_without_is_told_and_gives_exit_status_3(tmp_path, command, is_search):
    orbits = bring(tmp_path / "orbits", orbit(1, "NRTI"))
    where = "--search=global" if is_search else "--at={},{}".format(*sky().site)
    words = ("plume", "--orbits", orbits, "--winds", "product", where, "--collection", "03", "--out", tmp_path / "out")
    assert command(*words).status == 0  # near-real-time files alone are the user's choice

    bring(orbits, orbit(2))
    ran = command(*words)
    assert ran.status == 3 and "are used for 1 orbit that the offline product lacks (2021-06-01)" in ran.err
    bring(orbits, orbit(1))
    assert command(*words).status == 0

    other = sky().write(orbits, when="2021-06-03T12:30", collection="04")
    ran = command(*words)
    assert ran.status == 3 and "1 orbit of collection 04 (2021-06-03)" in ran.err
    other.rename(broken := orbits / orbit(2, "RPRO").name).write_bytes(b"\x89HDF")
    ran = command(*words)
    assert ran.status == 3 and broken.name in ran.err
    assert pd.read_csv(tmp_path / "out/plumes.csv").file.tolist() == [orbit(1).name, orbit(2).name]
