"""A model goes on rightly after a step has raised, or says why it cannot. Mesa 3.5 schedules steps in another way."""

import pandas as pd
import pytest
from helpers import refusal

import voltshare as vs
from voltshare.pipeline.device_fleet import DeviceFleet

STREET = {"time.steps": 5, "battery.policy": "bid", "waiting_loads.car_share": 0.3}


def thirsty(fails_in=None):
    failures = [KeyboardInterrupt()]

    class Thirsty(vs.ProsumerAgent):
        def fail(self, hook):
            if hook == fails_in and self.model.interval == 2 and self.index == 3 and failures:
                raise failures.pop()

        def observe(self):
            self.load_kw *= 2
            self.fail("observe")

        def step(self):
            self.fail("step")

    return vs.MarketModel("solar-street", prosumer_class=Thirsty, **STREET)


@pytest.mark.parametrize("hook", ["observe", "step"])
def test_after_an_interruption_it_ends_with_the_same_numbers(hook):
    model, reference = thirsty(hook), thirsty()
    reference.run_model()
    with pytest.raises(KeyboardInterrupt):
        model.run_model()
    for _ in range(5 - model.interval):  # not run_model, which would never end if a step did nothing
        model.step()
    assert not model.running
    pd.testing.assert_frame_equal(vs.Result.of(model).prosumers, vs.Result.of(reference).prosumers)
    assert len(model.datacollector.get_model_vars_dataframe()) == 5


def test_it_will_not_go_on_from_devices_that_were_half_moved(monkeypatch):
    model = thirsty()
    model.step()
    with monkeypatch.context() as patch:
        patch.setattr(DeviceFleet, "_add_report", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.step()
    assert "Make a new model" in refusal(model.run_model)
    assert len(vs.Result.of(model).steps) == 1
