"""Weather files and roofs, against pvlib's own ModelChain on a sky that is known every ten minutes."""

from functools import cache
from pathlib import Path

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from helpers import assert_same, command, refusal, street

import voltshare as vs
from voltshare.scenarios.weather.weather_formats import read_known_format
from voltshare.tables.files.input_file import read_file

pvlib = pytest.importorskip("pvlib")
import weather_files as files  # noqa: E402

AZIMUTHS = [180.0, 90.0, 270.0]
ROOFS = {"prosumer": ["south", "east", "west"], "solar_peak_kw": 1.0, "azimuth_deg": AZIMUTHS, "tilt_deg": 35.0}
GREENSBORO = str(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
SITE = {"latitude": 47.0, "longitude": -122.0}


def solar_kw(scenario):
    return scenario.prosumers_at(np.arange(scenario.steps)).solar_kw.reshape(scenario.steps, -1)


def notes(scenario):
    return " ".join(scenario.notes)


def on_roofs(path, weather=None, **time):
    return street(ROOFS, weather={"file": path} | (weather or {}), time=time)


@cache
def true_power(azimuth):
    return files.direct_power(files.fine_sky(), 35.0, azimuth)


@pytest.mark.parametrize("name", files.FORMATS)
def test_each_format_gives_the_yield_and_the_timing_of_the_true_sky(name, tmp_path):
    path = files.written(tmp_path, files.text_of(name))
    scenario = on_roofs(path, SITE if name == "table" else {}, start="2023-01-01", steps=8760)
    hour = np.arange(8760) % 24 + 0.5
    for power_kw, azimuth in zip(solar_kw(scenario).T, AZIMUTHS, strict=True):
        true = true_power(azimuth)
        assert power_kw.sum() == pytest.approx(true.sum() / 6, rel=0.01)
        true_hour = np.average(true.index.hour + true.index.minute / 60, weights=true)
        assert np.average(hour, weights=power_kw) == pytest.approx(true_hour, abs=2 / 60)
    assert "the sun" not in notes(scenario)


def test_a_real_tmy3_file_gives_pvlibs_power_in_every_hour():
    weather, meta = pvlib.iotools.read_tmy3(GREENSBORO)
    site = pvlib.location.Location(meta["latitude"], meta["longitude"], altitude=meta["altitude"])
    true = files.direct_power(weather.shift(-30, "min"), 35.0, 90.0, site, "open_rack_glass_polymer", 1.5)
    ours = solar_kw(on_roofs(GREENSBORO, {"mounting": "open-rack", "dc_ac_ratio": 1.5}))[:, 1]
    assert ours.max() == pytest.approx(1 / 1.5)
    assert ours.sum() == pytest.approx(true.sum(), rel=2e-4)
    assert np.sum(np.abs(ours - true.to_numpy()) > 0.001) <= 2  # at sunrise; ModelChain refracts by the temperature


def test_a_typical_year_maps_onto_any_dates_zone_and_step():
    year = solar_kw(on_roofs(GREENSBORO))[:, 0].reshape(365, 24)
    leap = solar_kw(on_roofs(GREENSBORO, start="2024-02-28", steps=72))[:, 0].reshape(3, 24)
    assert leap == pytest.approx(year[[58, 58, 59]])
    new_year = solar_kw(on_roofs(GREENSBORO, start="2030-12-31", steps=48))[:, 0].reshape(2, 24)
    assert new_year == pytest.approx(year[[364, 0]])
    summer = on_roofs(GREENSBORO, start="2025-07-01", timezone="America/New_York", interval_minutes=15)
    assert solar_kw(summer)[4:, 0] == pytest.approx(year[181, :-1].repeat(4))  # summer time is an hour ahead
    weeks = solar_kw(on_roofs(GREENSBORO, start="2025-01-01", steps=52, interval_minutes=7 * 1440))[:, 0]
    assert weeks == pytest.approx(year[:364].reshape(52, -1).mean(axis=1))
    in_utc = on_roofs(GREENSBORO, start="2025-07-01", timezone="UTC")
    assert solar_kw(in_utc)[5:, 0] == pytest.approx(year[181, :-5])
    assert "the sun is highest at about 17:00" in notes(in_utc)


def test_several_files_are_several_years(tmp_path):
    paths = [
        files.written(tmp_path, files.nsrdb_text(year, scale), f"{year}.csv")
        for year, scale in ((2019, 1), (2020, 0.5))
    ]
    bright, dull, later = (on_roofs(paths, start=f"{year}-06-01") for year in (2019, 2020, 2026))
    assert solar_kw(dull).sum() == pytest.approx(solar_kw(bright).sum() / 2, rel=0.1)
    assert solar_kw(later) == pytest.approx(solar_kw(dull))
    assert ["that of 2020-06-01" in notes(scenario) for scenario in (dull, later)] == [False, True]
    assert "cover the same time" in refusal(on_roofs, [paths[0], paths[0]])
    assert "different sites" in refusal(on_roofs, [paths[0], GREENSBORO])


@pytest.mark.parametrize("columns", [("ghi",), ("dni", "dhi"), ("ghi", "dni")])
def test_a_missing_irradiance_is_derived_from_the_others(columns, tmp_path):
    scenario = on_roofs(files.written(tmp_path, files.nsrdb_text(columns=columns)))
    assert solar_kw(scenario)[:, 0].sum() == pytest.approx(true_power(180.0).sum() / 6, rel=0.06 / len(columns) ** 2)
    assert ("Erbs" in notes(scenario)) == (len(columns) == 1)


@pytest.mark.parametrize("name", ["epw", "tmy3", "pvgis-csv"])
def test_a_file_that_a_spreadsheet_has_saved_reads_the_same(name, tmp_path):
    text = files.text_of(name).replace("TOWN, ", "")
    resaved = text.replace("\n", ",,\r\n").replace(",", ";").replace(".", ",")
    clean, messy = files.written(tmp_path, text), files.written(tmp_path, resaved, "messy.csv", "utf-16")
    assert solar_kw(on_roofs(messy, start="2025-06-01")) == pytest.approx(solar_kw(on_roofs(clean, start="2025-06-01")))


def test_a_file_that_lacks_what_is_needed_is_refused(tmp_path):
    def refused(text, weather=None, **time):
        return refusal(on_roofs, files.written(tmp_path, text), weather, **time)

    assert "fixed slope of 0" in refused(files.pvgis_hourly_text(slope=30))
    assert "no global horizontal irradiance" in refused(files.nsrdb_text(columns=("dni",)))
    assert "cut short" in refused("".join(files.text_of("pvgis-csv").splitlines(True)[:99]))
    assert "pvlib cannot read it" in refused(files.text_of("pvgis-json")[:5000])
    assert "the whole of 1 June" in refused(files.epw_text(files.hour_means()[:240]), start="2025-06-01")
    assert "latitude = DEGREES" in refused(files.text_of("table"))
    assert "falls in the night" in refused(files.text_of("table"), SITE | {"longitude": 122.0})
    assert 'timezone = "ZONE"' in refused(files.text_of("table").replace("-08:00", ""), SITE)
    assert "has no column ghi" in refused("time,temp_air,sun\n2025-01-01 00:00,1,2\n2025-01-01 01:00,1,2\n", SITE)
    in_kw = files.hour_means()[["ghi"]].div(1000).rename_axis("time").to_csv()
    assert "Convert it to W/m2" in refused(in_kw, SITE)


def table_of(sky, **sections):
    weather = {"file": sky.rename_axis("time").reset_index()} | SITE
    return street(ROOFS, weather=weather, **sections)


def test_wrong_units_and_columns_are_refused():
    sky = files.hour_means()
    assert "Convert it to W/m2" in refusal(table_of, 0.36 * sky[["ghi"]])  # J/cm2 in an hour
    assert "Convert them to W/m2" in refusal(table_of, 3.6 * sky[["ghi"]], time={"blanks": "interpolate"})  # kJ/m2
    for wrong in (sky.assign(dni=0.0), sky.assign(dni=sky.ghi - sky.dhi), sky.assign(dni=sky.dhi, dhi=sky.dni)):
        assert "differ from the global one" in refusal(table_of, wrong)


def test_time_stamps_at_the_ends_of_the_intervals_can_be_named():
    sky = files.hour_means()[["ghi"]]
    assert 'name that column "end"' in notes(table_of(sky.shift(1, "h")))
    named = table_of(sky.shift(1, "h"), columns={"weather": {"time": "end"}})
    assert solar_kw(named) == pytest.approx(solar_kw(table_of(sky)))


def test_an_opendss_plant_has_its_modules_power_up_to_its_inverters(tmp_path):
    script = """new circuit.c basekv=0.4 bus1=a
        new line.l bus1=a bus2=b r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
        new pvsystem.p bus1=b kv=0.4 pmpp=10 kva=6
        set voltagebases=[0.4]
        calcvoltagebases"""
    grid = {"source": files.written(tmp_path, script, "master.dss")}
    plant = vs.load_scenario({"grid": grid, "market": {"from_grid": True}, "weather": {"file": GREENSBORO}})
    roof = street({"prosumer": ["a"], "solar_peak_kw": 10.0}, weather={"file": GREENSBORO})
    assert solar_kw(roof).max() > 7
    assert solar_kw(plant) == pytest.approx(np.minimum(solar_kw(roof), 6), abs=1e-4)


def test_a_code_for_a_missing_value_is_a_blank(tmp_path):
    sky = files.hour_means()
    sky.loc[sky.index[12], "ghi"] = 9999
    path = files.written(tmp_path, files.epw_text(sky))
    assert "row 21, ghi: is blank" in refusal(on_roofs, path)
    assert solar_kw(on_roofs(path, blanks="interpolate")).max() < 1


def test_a_clock_that_is_an_hour_off_gets_a_note(tmp_path):
    path = files.written(tmp_path, files.epw_text(files.hour_means(), zone=-7))
    assert "60 minutes ahead of the sun" in notes(on_roofs(path))


def test_orientations_are_drawn_where_the_table_gives_none():
    homes = {"prosumer": range(40), "solar_peak_kw": 1.0, "tilt_deg": [12.5] + [np.nan] * 39}
    weather = {"file": GREENSBORO, "tilt_deg": [20, 45], "azimuth_deg": [90, 270]}
    roofs, other = (street(homes, weather=weather | {"seed": seed}, time={"steps": 1}).roofs for seed in (1, 2))
    tilt_deg = roofs.tilt_deg[roofs.of_prosumer]
    assert tilt_deg[0] == 12.5
    assert 20 <= tilt_deg[1:].min() < 25 < 40 < tilt_deg.max() <= 45
    assert list(roofs.azimuth_deg) != list(other.azimuth_deg)
    assert "counted from north" in notes(street(homes, weather=weather | {"azimuth_deg": 0}, time={"steps": 1}))


def test_meters_and_named_profiles_keep_their_solar_and_adopters_get_the_weathers():
    times = pd.date_range("2025-06-01", periods=24, freq="h", tz="Etc/GMT+5").rename("time")
    noon = pd.Series(1.0 * (times.hour == 12), times)
    homes = {"prosumer": [*"abcd"], "solar_kw": [2.0, 0, 3, 0], "solar_profile": ["", "", "wind", ""]}
    time = {"solar_kw": noon.rename("b").reset_index(), "profiles": (0 * noon + 0.5).rename("wind").reset_index()}
    scenario = street(homes, weather={"file": GREENSBORO}, time=time, adoption={"solar_share": 1, "solar_kw": 6})
    a, b, c, d = solar_kw(scenario).T
    assert a.sum() > 5
    assert (list(b), list(c), list(d)) == (list(noon), [1.5] * 24, pytest.approx(3 * a))
    zoneless = noon.tz_localize(None).rename("b").reset_index()
    assert "cannot be matched with the weather" in refusal(
        scenario.with_values, {"time": {"solar_kw": zoneless, "profiles": zoneless.rename(columns={"b": "wind"})}}
    )


@pytest.mark.parametrize("from_grid", [False, True])
def test_the_grids_own_solar_follows_the_weather(from_grid):
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    prosumers = {"market": {"from_grid": True}} if from_grid else {"population": {"buses": ["Bus 3"], "load_kw": 0}}
    time = {"start": "2025-06-01 11:00", "steps": 1}
    sections = {"grid": {"source": net, "v_min_pu": 0.8, "max_loading_percent": 200}, "design": "ns", "time": time}
    result = vs.run(vs.load_scenario(sections | prosumers | {"weather": {"file": GREENSBORO}}))
    factor = solar_kw(street({"prosumer": ["a"], "solar_peak_kw": 1.0}, weather={"file": GREENSBORO}, time=time))[0, 0]
    rated_kw = 1000 * net.sgen.groupby("type").p_mw.sum()
    generated_kw = (
        result.summary["solar_kwh"] if from_grid else result.buses.background_p_kw.sum() + 1000 * net.load.p_mw.sum()
    )
    assert (result.status, generated_kw) == ("solved", pytest.approx(factor * rated_kw["PV"] + rated_kw["WP"]))


def test_simbenchs_loads_keep_the_hours_of_a_distant_site():
    pytest.importorskip("simbench")
    scenario = on_roofs(GREENSBORO, profiles="simbench", start="2016-01-10")
    assert solar_kw(scenario) == pytest.approx(solar_kw(on_roofs(GREENSBORO, start="2025-01-10")))


@pytest.mark.parametrize("grid", [(), ("--grid", "lv-street")])
def test_init_writes_a_scenario_that_checks_runs_and_is_stored_whole(grid, tmp_path, capsys):
    assert command("init", tmp_path / "site", "--weather", GREENSBORO, *grid) == 0
    assert command("check", tmp_path / "site", "--set", "time.steps=12") == 0
    printed = capsys.readouterr().out
    assert "36.1 N, 79.95 W" in printed
    assert "kWh per kW" in printed
    result = vs.run(vs.load_scenario(tmp_path / "site", {"time.steps": 12}), out=tmp_path / "out")
    assert result.summary["solar_kwh"] > 0
    assert_same(vs.run(tmp_path / "out"), vs.run(result.scenario))


def test_an_older_pvgis_epw_file_without_an_offset_is_still_read_in_utc(tmp_path):
    rows = files.epw_text(files.hour_means()).split("\n")
    rows[0] = ",".join(["LOCATION,unknown,-,unknown,ECMWF/ERA", *rows[0].split(",")[5:]])
    weather = read_known_format(read_file(Path(files.written(tmp_path, "\n".join(rows)))))
    assert weather.values.index[0].tz_convert("UTC").strftime("%H:%M") == "00:00"
    assert "does not state its irradiance time offset" in weather.notes[0]
    assert "is a TMY2 file" in refusal(
        read_known_format, read_file(Path(files.written(tmp_path, " 12839 MIAMI", "miami.tm2")))
    )
