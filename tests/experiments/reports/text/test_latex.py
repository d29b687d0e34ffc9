import shutil
import subprocess

import pandas as pd
import pytest
from helpers import case

import voltshare as vs
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.reports.text.table_layout import CaptionedTable

needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and poppler"
)
TEXTS = ["[1, 2]", "*x", "a<b>c|d", "50% & $5 #1", r"\input{x}", "a--b", "two\n\nlines"]


def test_no_row_begins_with_what_a_line_break_would_take_for_its_argument():
    lines = latex_table(CaptionedTable("", "Cases", pd.DataFrame({"[case]": TEXTS, "cost": "1"}), "a\nb")).splitlines()
    assert (lines[0], len(lines)) == ("% Cases. a b", len(TEXTS) + 9)
    assert not any(line.startswith(("[", "*")) for line in lines)
    assert r"a\textless{}b\textgreater{}c\textbar{}d & 1 \\" in lines


@needs_tex
def test_tex_prints_the_text_as_it_was(tmp_path):
    table = latex_table(CaptionedTable("", "Cases", pd.DataFrame({"[case]": [*TEXTS, 'x_^~"`€−≤≥ΔΩ₹']})))
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + table + r"\end{document}", encoding="utf-8"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)
    printed = "".join(subprocess.check_output(["pdftotext", "t.pdf", "-"], cwd=tmp_path, text=True).split())
    assert "".join("".join(["[case]", *TEXTS]).split()) in printed


def test_a_wide_and_long_table_is_cut_into_parts_that_keep_every_cell_with_its_label():
    table = pd.DataFrame({"Case": [f"r{row}" for row in range(50)]} | {f"c{k}": f"{k},000.00" for k in range(12)})
    parts = latex_table(CaptionedTable("", "Cases", table)).split(r"\toprule")[1:]
    assert len(parts) == 4
    for label in ("r0", "r49"):
        rows = [line for part in parts for line in part.splitlines() if line.startswith(f"{label} &")]
        assert [cell for row in rows for cell in row.removesuffix(r" \\").split(" & ")[1:]] == list(table.iloc[0, 1:])


@needs_tex
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_all_tables_and_figures_of_a_comparison_compile_and_fit_the_page(size, tmp_path):
    values = {"time.interval_minutes": 360, "relief": {}, "fees.utility_per_kwh": 0.03, "market.currency": "US$ & 50%"}
    vs.compare(case("street-rivals", values), designs=["all"] * (size == "12pt"), out=tmp_path / "out")
    files = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.tex"))
    (tmp_path / "t.tex").write_text(
        rf"\documentclass[{size}]{{article}}\usepackage{{booktabs,graphicx}}\graphicspath{{{{out/figures/}}}}"
        + r"\begin{document}"
        + "".join(rf"\input{{{name}}}\par" + "\n" for name in files)
        + r"\end{document}"
    )
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, text=True)
    assert len(files) > 10
    assert "Overfull" not in log
