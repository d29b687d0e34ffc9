"""`voltshare explore`, in a real browser. With CI set, a missing browser is a failure."""

import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import COMMAND, case, command

import voltshare as vs
from voltshare.experiments.reports.labels import format_number
from voltshare.explorer import figures, server

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome", "chrome"))), None)
COARSE = {"time.interval_minutes": 240.0}


@contextmanager
def opened(*words):
    """Serve a scenario and yield its page. Afterwards, check that nothing failed and nothing left this machine."""
    sync_api, problems = pytest.importorskip("playwright.sync_api"), []
    arguments = [*COMMAND, "explore", *words, "--port", "0", "--no-browser"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            (address,) = re.findall(r"http://127\.0\.0\.1:\d+", process.stdout.readline())
            with sync_api.sync_playwright() as playwright:
                page = playwright.chromium.launch(executable_path=BROWSER).new_page(
                    viewport={"width": 1500, "height": 1000}
                )
                page.set_default_timeout(60_000)
                page.route(
                    lambda url: not url.startswith(address),
                    lambda route: problems.append(route.request.url) or route.abort(),
                )
                page.on("pageerror", lambda error: problems.append(str(error)))
                page.goto(address)
                yield page
        finally:
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
    assert (problems, "Traceback" in errors, process.returncode) == ([], False, 0), errors


def press(page, name):
    page.get_by_role("button", name=name).click()


def shows(page, text):
    page.get_by_text(text).first.wait_for()


def choose(page, label, option):
    page.locator(".v-select", has_text=label).first.click()
    page.get_by_role("option", name=option, exact=True).click()


@contextmanager
def redraws(page, number):
    before = page.locator("img.widget-image").nth(number).get_attribute("src")
    yield
    page.wait_for_function(
        "([number, before]) => { const image = document.querySelectorAll('img.widget-image')[number];"
        " return image && image.src != before && image.naturalWidth > 0 }",
        arg=[number, before],
    )


@pytest.mark.long
@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium or Chrome")
def test_the_page_steps_plays_and_resets_with_the_models_own_numbers():
    losses = {
        design: vs.run(vs.load_scenario("solar-street", COARSE), design=design).steps.loss_kw for design in ("gs", "ns")
    }
    with opened("solar-street", "--set", "time.interval_minutes=240.0") as page:
        shows(page, "Press Step")
        press(page, "Step")
        shows(page, "Interval 1 of 6")
        shows(page, f"Loss: {format_number(losses['gs'][0])} kW")
        for quantity in ("Loading", "Price"):
            with redraws(page, 0):
                press(page, quantity)
        with redraws(page, 1):
            choose(page, "Market", vs.load_scenario("solar-street").market_ids[1])
        press(page, "▶")
        shows(page, "Interval 6 of 6")
        choose(page, "Design", "ns")
        press(page, "Reset")
        shows(page, "Press Step")
        press(page, "▶")
        shows(page, "Interval 6 of 6")
        shows(page, "No sharing (NS)")
        shows(page, f"Loss: {format_number(losses['ns'][5])} kW")


@pytest.mark.long
@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium or Chrome")
def test_inputs_that_are_refused_show_their_message_as_text():
    with opened(
        "lv-day",
        "--set",
        "market.currency=<b>EUR</b>",
        "--set",
        "market.sell_price=0",
    ) as page:
        press(page, "Step")
        shows(page, "<b>EUR</b>")
        choose(page, "Design", "supply-demand-ratio")
        press(page, "Reset")
        shows(page, "needs every sell price to be above 0")


def test_the_cleared_point_lies_on_the_curve_that_is_drawn():
    (model := vs.MarketModel(case("plain"))).step()
    for market in model.local_markets:
        _, curve, point = figures.market_curve(market).axes[0].lines
        (price,), (shared_kw,) = point.get_data()
        assert (price, shared_kw) == (market.base_price, market.cleared_kw)
        assert np.interp(price, *curve.get_data(), left=np.nan, right=np.nan) == pytest.approx(shared_kw)


@pytest.mark.parametrize("quantity", figures.MAPS)
def test_a_map_says_when_there_is_nothing_to_show(quantity):
    infeasible = vs.run(case("overvoltage"))
    titles = [
        figures.feeder_map(infeasible.scenario, latest, quantity).axes[0].get_title("left")
        for latest in (None, infeasible)
    ]
    assert titles == ["No step has been taken", "The step has no clearing"]


def test_a_port_in_use_or_a_missing_extra_gets_a_message(monkeypatch, capsys):
    pytest.importorskip("solara")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert command("explore", "lv-day", "--port", taken.getsockname()[1]) == 2
    assert "Choose another" in capsys.readouterr().err
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    assert command("explore", "lv-day") == 2
    assert "pip install '.[explore]'" in capsys.readouterr().err
