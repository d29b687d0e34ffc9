"""Engines are handed out again, and keep nothing of their last use."""

import gc
import subprocess
import sys

import dss
import pytest
from helpers import CASES

import voltshare as vs
from voltshare.grid import opendss_engine
from voltshare.grid.readers.opendss.engine import DssLanguage
from voltshare.grid.readers.opendss.script_parser import _FORWARDED_OPTIONS


def settings(engine):
    engine.Text.Command = "new circuit.probe"
    values = {}
    for option in sorted({*_FORWARDED_OPTIONS, "mode", "controlmode"} - {"allocationfactors", "cfactors"}):
        engine.Text.Command = f"get {option}"
        values[option] = engine.Text.Result
    return values


def test_an_engine_that_is_used_again_has_the_settings_of_a_new_one():
    gc.collect()
    engine = opendss_engine.new_engine()
    context = engine._context
    engine.Text.Commands(
        "set defaultbasefrequency=50\nnew circuit.c\nset earthmodel=carson longlinecorrection=yes loadmult=2 year=3 "
        "allowduplicates=yes cktmodel=positive loadmodel=admittance mode=daily controlmode=off frequency=55"
    )
    del engine
    again = opendss_engine.new_engine()
    assert again._context is context
    assert settings(again) == settings(dss.DSS.NewContext())


def test_running_a_feeder_again_takes_no_further_engines():
    def engines_after_a_run():
        vs.run(CASES / "phases")
        gc.collect()
        return len(opendss_engine._spare_contexts)

    counts = [engines_after_a_run() for _ in range(6)]
    assert 0 < counts[-1] <= max(counts[:3]) + 1


IN_A_NEW_THREAD = """
import os, sys
from concurrent.futures import ThreadPoolExecutor
import voltshare as vs

os.environ["SET_BEFORE"] = "1"
first = vs.read_grid(sys.argv[1])
os.environ.update({f"SET_AFTER_{number}": "1" for number in range(500)})
print(ThreadPoolExecutor().submit(vs.read_grid, sys.argv[1]).result().buses == first.buses, flush=True)
os.system("echo $SET_BEFORE $SET_AFTER_499")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the crash was that of the library for Linux")
def test_a_new_thread_can_use_an_engine_after_the_environment_has_grown():
    words = [sys.executable, "-c", IN_A_NEW_THREAD, CASES / "phases" / "feeder.dss"]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.split()) == (0, ["True", "1", "1"])


def test_a_word_that_starts_with_an_at_sign_stays_text():
    language = DssLanguage()
    assert language.tokenise("kw=@size bus1=a@b") == [("kw", "@size"), ("bus1", "a@b")]
    assert language.cells('"1 May",@home,2', 4) == ["1 May", "@home", "2", ""]
