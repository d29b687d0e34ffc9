"""Result tables come back from CSV as they were, for us and for pandas."""

import numpy as np
import pandas as pd

from voltshare.experiments.results.table_files import read_chunks, write_csv

EDGES = [0.0, -0.0, 1.0, -3.0, 0.1, 1e-7, 5e-324, 1e9, 9999999999.0, 1e10, 123456789012.0, 1e16, 1e22, np.inf, -np.inf]


def test_numbers_keep_every_digit_and_their_type(tmp_path):
    rng = np.random.default_rng(0)
    mixed = np.concatenate([EDGES, [np.nan], rng.normal(size=500) * 10.0 ** rng.integers(-30, 30, 500)])
    whole = np.trunc(rng.normal(size=len(mixed)) * 10.0 ** rng.integers(0, 18, len(mixed)))
    table = pd.DataFrame({"step": range(len(mixed)), "mixed": mixed, "whole": whole, "ones": 1.0, "is_big": mixed > 1})
    write_csv(table, tmp_path / "numbers.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "numbers.csv", float_precision="round_trip"), table, check_exact=True
    )


def test_text_stays_text(tmp_path):
    names = ["a,b", 'say "x"', "two\nlines", "007", "NA", "", " Zoë ", "=1+1", "'=2", "-x"]
    table = pd.DataFrame({"prosumer": names, "load_kw": 1.5})
    write_csv(table[:4], tmp_path / "names.csv")
    write_csv(table[4:], tmp_path / "names.csv", append=True)
    (back,) = read_chunks(tmp_path, "names")
    assert (list(back.prosumer), set(back.load_kw)) == (names, {1.5})
    assert "\n'=1+1,1.5\n" in (tmp_path / "names.csv").read_text(encoding="utf-8")
