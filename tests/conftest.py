import pytest
from homes import Homes

from voltshare.devices.battery_policies import USER_POLICIES
from voltshare.devices.device import USER_DEVICES
from voltshare.devices.forecast_registry import USER_FORECASTERS
from voltshare.market.designs.catalogue import USER_DESIGNS
from voltshare.market.methods import USER_METHODS

# For each option: the fixture that gets its seeds, how many by default and with --long, and what they draw.
SEEDS = {
    "feeders": ("feeder_seed", 12, 48, "random feeders to compare with SCIP"),
    "streets": ("street_seed", 4, 12, "random streets, for three phases and for hindsight"),
    "exports": ("export_seed", 30, 100, "random meter exports to read back"),
}


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests marked long, and draw more random cases")
    for option, (_, _, _, drawn) in SEEDS.items():
        parser.addoption(f"--{option}", type=int, help=drawn)


def pytest_configure(config):
    for option, (_, by_default, when_long, _) in SEEDS.items():
        if config.getoption(option) is None:
            setattr(config.option, option, when_long if config.getoption("long") else by_default)


def pytest_generate_tests(metafunc):
    for option, (fixture, *_) in SEEDS.items():
        if fixture in metafunc.fixturenames:
            metafunc.parametrize(fixture, range(metafunc.config.getoption(option)))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("long"):
        for item in items:
            if item.get_closest_marker("long"):
                item.add_marker(pytest.mark.skip(reason="needs --long"))


@pytest.fixture(autouse=True)
def forget_registrations():
    yield
    USER_METHODS.clear()
    USER_POLICIES.clear()
    USER_DEVICES.clear()
    USER_DESIGNS.clear()
    USER_FORECASTERS.clear()


@pytest.fixture
def without_batches(monkeypatch):
    """For tests that compare a run bit for bit with one whose agents take every step alone."""
    monkeypatch.setattr("voltshare.pipeline.batch_stepping._FEWEST_STEPS", float("inf"))


@pytest.fixture
def homes(tmp_path):
    return Homes(tmp_path)
