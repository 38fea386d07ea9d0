"""Summaries in every format, and plots."""

import csv
import io
import re
import shutil
import subprocess
import sys
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import MODEL_CLASSES, make_correlated_problem, make_dataset_model
from matplotlib.figure import Figure
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from selective import SelectiveFS, SelectiveLAR, SelectiveStepwise
from selective.datasets import load_birthwt, load_prostate

SPECIAL_NAMES = ["<b>x</b>", "a_b & 5%", "=1+1", 'x, "y"', "[1]", "*\\{$#~^`", "@SUM(1)", "-a--b", "$x^$"]
SPECIAL_TEXT = "a|b <b> 5% _c_ $d$ *e* \\f\ng"


@pytest.fixture
def special_name_results():
    y, X = make_correlated_problem(0, 60, len(SPECIAL_NAMES))
    frame = pd.DataFrame(X, columns=SPECIAL_NAMES).assign(**{"<i>$&_": 1.0})
    return SelectiveFS(pd.Series(y, name="=<y>%"), frame).fit()


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.parametrize("name", ["prostate", "diabetes"])
def test_text_summary_fits_80_columns_and_matches_frame(procedure, name):
    model = make_dataset_model(procedure, name, keep="age")
    for results in (model.fit(), model.fit().aic_stop(), model.fit().at_step(0)):
        summary = results.summary(alpha=0.1)
        assert isinstance(summary, Summary)
        assert max(map(len, str(summary).splitlines())) == 80
        for label, row in results.summary_frame(alpha=0.1).iterrows():
            coefficients = str(summary).partition("Effects of the Kept")[0]
            (line,) = re.findall(rf"^{re.escape(label)}  .*", coefficients, re.MULTILINE)
            actual = [float(cell) for cell in line.split()[-7:]]
            expected = row["coef":"ci_upper"]
            assert actual == pytest.approx(list(expected), rel=0.05, abs=6e-3)


def test_summary_shows_header_fields_and_column_sidedness():
    text = str(make_dataset_model("lar", "prostate", keep="age").fit().at_step(3).summary())
    for pattern in (
        "Procedure: +Least angle regression",
        "Conditioned on: +path",
        "Alternative: +one-sided",
        "No. Observations: +67",
        "No. Candidates: +7",
        "Sigma: +0.7123",
        "Sigma from: +full model, 58 df",
        r"(?s)1-sided +1-sided.*lcavol.*2-sided +2-sided.*\nage ",
    ):
        assert re.search(pattern, text)


def test_extreme_numbers_and_long_names_stay_aligned():
    y, X = make_correlated_problem(0, 60, 3)
    labels = ["a very long name that differs only at its end " + suffix for suffix in "123"]
    results = SelectiveFS(y + 300 * X[:, 0], pd.DataFrame(X * [1e-9, 1e9, 1], columns=labels)).fit()
    lines = results.summary().tables[1].as_text().splitlines()
    assert len({len(line) for line in lines[2:]}) == 1
    assert sorted(line[: len(labels[0])] for line in lines[4:-1]) == labels
    assert "<1e-300" in lines[4]
    assert "3.01e11" in lines[4] or "3.00e11" in lines[4]


def test_html_escapes_names(special_name_results):
    summary = special_name_results.summary()
    for html in (summary.as_html(), summary._repr_html_(), summary.tables[1].as_html()):
        root = ElementTree.fromstring(f"<div>{html}</div>")
        assert set(SPECIAL_NAMES) <= {cell.text for cell in root.iter("th")}
        assert not {"b", "i", "y"} & {element.tag for element in root.iter()}


def test_csv_escapes_spreadsheet_formulas(special_name_results):
    cells = [cell for row in csv.reader(io.StringIO(special_name_results.summary().as_csv())) for cell in row]
    assert {"<b>x</b>", "a_b & 5%", 'x, "y"', "'=1+1", "'@SUM(1)", "'-a--b", "'=<y>%"} <= set(cells)
    formula_like_cells = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert formula_like_cells
    assert all(float(cell) < 0 for cell in formula_like_cells)


def test_latex_escapes_names(special_name_results):
    latex = special_name_results.summary().as_latex()
    assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} & " in latex
    assert r"a\_b \& 5\% & " in latex
    assert not re.search(r"(?<!\\)[%#_]|[~^>]", latex)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(special_name_results, tmp_path):
    body = special_name_results.summary(title=SPECIAL_TEXT).as_latex() + special_name_results.summary().as_latex(
        SPECIAL_TEXT, "tab:a_1"
    )
    document = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "report.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stdout


def test_summary_col_combines_results_with_ols():
    path = make_dataset_model("lar", "prostate").fit(alternative="two-sided")
    ols = smf.ols("lpsa ~ lcavol + age", load_prostate()).fit()
    submodel = path.at_step(2)
    table = summary_col([ols, submodel, path], stars=True).tables[0]
    assert table.loc["lweight"].iloc[1].rstrip("*") == f"{submodel.params['lweight']:.4f}"
    assert table.loc["age"].iloc[1] == ""
    assert table.loc["gleason"].iloc[2] == f"{path.params['gleason']:.4f}"


def render_axes(plot):
    figure = Figure()
    assert plot(ax=figure.subplots()) is figure
    figure.savefig(io.BytesIO())
    return figure.axes[0]


def test_long_interval_is_clipped_and_marked():
    results = make_dataset_model("lar", "prostate").fit()
    ax = render_axes(partial(results.plot_intervals, standardize=False))
    assert results.conf_int().loc["lbph", 0] < -7 < -3 < ax.get_xlim()[0]
    assert "<" in [line.get_marker() for line in ax.lines]
    assert "-7.02" in [text.get_text() for text in ax.texts]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(results.params.index)


def test_path_cv_and_empty_model_plots_render(special_name_results):
    ax = render_axes(special_name_results.plot_path)
    first = special_name_results.params.index[0]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), special_name_results.coef_path[first])
    assert len(render_axes(special_name_results.plot_intervals).get_yticklabels()) == len(SPECIAL_NAMES)
    assert render_axes(special_name_results.at_step(0).plot_intervals).texts
    for procedure, scale in (("fs", "linear"), ("lasso", "log")):
        assert render_axes(make_dataset_model(procedure, "prostate").fit_cv().plot_cv).get_xscale() == scale


def test_missing_matplotlib_error_names_plot_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"selective-regression\[plot\]"):
        SelectiveLAR(*make_correlated_problem(0, 50, 3)).fit().plot_path()


def test_title_caption_and_custom_names_are_escaped(special_name_results):
    summary, escaped = (
        special_name_results.summary(title=SPECIAL_TEXT, yname=SPECIAL_TEXT, xname={"[1]": SPECIAL_TEXT}),
        SPECIAL_TEXT.replace("\n", r"\n"),
    )
    assert str(summary).count(escaped) >= 3
    root = ElementTree.fromstring(summary.as_html())
    assert [element.text for element in root.iter()].count(escaped) == 3
    assert sum(row.count(escaped) for row in csv.reader(io.StringIO(summary.as_csv()))) == 3
    assert summary.as_markdown().count(r"a\|b \<b\> 5% \_c\_ \$d\$ \*e\* \\f\\ng") >= 3
    latex = summary.as_latex(caption=SPECIAL_TEXT, label="tab:one")
    assert r"\caption{a\textbar{}b \textless{}b\textgreater{} 5\% \_c\_ \$d\$ {*}e{*} \text" in latex
    assert r"\label{tab:one}" in latex and "\\toprule\n" in latex
    ax = render_axes(partial(special_name_results.plot_intervals, xname={"[1]": SPECIAL_TEXT}))
    assert {escaped, "$x^$"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert {text.get_text() for text in render_axes(special_name_results.plot_path).get_legend().get_texts()} == set(
        SPECIAL_NAMES
    )
    with pytest.raises(ValueError, match="label may hold only"):
        summary.as_latex(label="a}b")


@pytest.mark.skipif(not shutil.which("pandoc"), reason="needs pandoc")
@pytest.mark.parametrize("dialect", ["markdown", "gfm"])
def test_pandoc_preserves_markdown_text(special_name_results, dialect):
    text = special_name_results.summary(title=SPECIAL_TEXT).as_markdown()
    html = subprocess.check_output(["pandoc", "-f", dialect, "--wrap=none"], input=text, text=True)
    root = ElementTree.fromstring(f"<div>{html}</div>")
    assert set(SPECIAL_NAMES) <= {cell.text for cell in root.iter("td")}
    assert root.find("p/strong").text == SPECIAL_TEXT.replace("\n", r"\n")


def test_xname_renames_variables_and_terms():
    results = SelectiveStepwise.from_formula("bwt ~ . - low", load_birthwt()).fit()
    text = str(results.summary(xname={"race": "Race", "lwt": "Weight", "age": "Age"}))
    assert text.count("\nWeight ") == 2 and "\nRace " in text and "\nRace[T.black] " in text
    assert "\nf " in str(results.summary(xname=list("abcdef")))
    for xname, message in ((["a"], "each of the 6 rows"), ({"rase": "Race"}, "Did you mean 'race'")):
        with pytest.raises(ValueError, match=message):
            results.summary(xname=xname)


def test_plots_standardize_mixed_units_and_use_log_axis_for_ratios():
    birthwt = load_birthwt()
    path = SelectiveFS.from_formula("low ~ lwt + smoke + ht", birthwt, family="binomial", keep="ht").fit()
    results = path.at_step(2)
    scales = pd.Series({"lwt": birthwt.lwt.std(), "smoke": 1.0, "ht": 1.0})
    effects = results.params * scales[results.variables]
    ax = render_axes(partial(results.plot_intervals, exponentiate=True))
    assert ax.get_xscale() == "log" and "standardized" in ax.get_xlabel()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), np.exp(effects))
    ax = render_axes(path.plot_path)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), (path.coef_path * scales)[path.params.index[0]])
    assert "standardized" in ax.get_ylabel()
    assert render_axes(partial(results.plot_intervals, standardize=False)).get_xlabel() == "Coefficient"
    with pytest.raises(ValueError, match="cannot be standardized"):
        results.t_test("lwt = 0").plot_intervals(standardize=True)


def test_unicode_spaces_and_joiners_are_preserved():
    results = SelectiveFS.from_formula("bwt ~ lwt", load_birthwt()).fit()
    title = "Poids\xa0: 5\u202fkg"
    summary = results.summary(title=title, yname="a\u200cb\u202e")
    for text in (str(summary), summary.as_html(), summary.as_markdown(), summary.as_csv()):
        assert title in text and "a\u200cb" in text and "\u202e" not in text
    assert r"Poids~: 5\,kg" in summary.as_latex()


def test_table_mutations_appear_in_every_format():
    summary = SelectiveFS.from_formula("bwt ~ lwt + smoke + ht", load_birthwt()).fit().summary()
    table = summary.tables[1]
    rows = {row[0].data: row for row in table}
    rows["lwt"][0].data = "Weight <b>"
    rows["lwt"][2].data = -12345
    table[1][2].data = "slope"
    table.remove(rows["smoke"])
    table.append(["added", "1"])
    table.title = "Own title"
    del summary.tables[0]
    renderers = (summary.as_text, summary.as_html, summary.as_markdown, summary.as_csv)
    for text in (*(render() for render in renderers), summary.as_latex()):
        assert all(part in text for part in ("Weight ", "12345", "slope", "added", "Own title"))
        assert text.count("smoke") == summary.extra_txt.count("smoke")
        assert "Procedure" not in text
    assert "<b>" not in summary.as_html() and ",-12345," in summary.as_csv()


def test_summary_notes_randomized_interval_that_excludes_estimate():
    model = SelectiveFS.from_formula("bwt ~ . - low", load_birthwt())
    has_note = []
    for seed in range(25):
        results = model.fit(4, randomize=0.05, rng=seed)
        lower, upper = results.conf_int(0.2).to_numpy().T
        excludes_estimate = not results.params.between(lower, upper).all()
        has_note.append("exclude their estimate" in " ".join(str(results.summary(0.2)).split()))
        assert has_note[-1] == excludes_estimate
    assert any(has_note) and not all(has_note)


def test_summary_table_formats_labels_and_estimates():
    birthwt = load_birthwt().assign(grams=lambda d: d.lwt * 453.6)
    formula = "low ~ grams + C(race, Treatment('other')) * smoke + ht"
    model = SelectiveStepwise.from_formula(formula, birthwt, family="binomial")
    effects = model.fit(steps=0).get_effects()
    names = {"race": "Race", "smoke": "<Smokes>", "C(race, Treatment('other'))[T.black]": "Black"}
    table = effects.summary_table(0.1, xname=names, exponentiate=True)
    header, *rows = [[cell.data for cell in row] for row in table.tables[0]]
    assert header == ["Variable", "Odds ratio", "90% CI", "p"]
    assert [row[0] for row in rows] == [
        "grams",
        "Race: white (vs other)",
        "Black",
        "<Smokes>",
        "Race: white (vs other) × <Smokes>",
        "Race: Black (vs other) × <Smokes>",
        "ht",
    ]
    frame = effects.summary_frame(0.1, exponentiate=True)
    for (_, estimate, interval, pvalue), expected in zip(rows, frame.itertuples(), strict=True):
        actual = [float(text) for text in (estimate, *interval.split(" to "))]
        expected_values = [expected.coef, expected.ci_lower, expected.ci_upper]
        np.testing.assert_allclose(actual, expected_values, rtol=0, atol=(expected_values[2] - expected_values[1]) / 20)
        assert abs(float(pvalue) - expected.pvalue) <= 5e-4
    assert "n = 189; events = 59" in str(table)
    assert "<Smokes>" not in table.as_html() and r"$\times$" in table.as_latex()
    assert " to $-$" in model.fit().summary_table().as_latex()


def test_path_submodel_and_contrast_results_have_summary_table():
    path = SelectiveFS.from_formula("bwt ~ poly(age, 2) + race", load_birthwt()).fit()
    for results in (path, path.at_step(0), path.at_step(4).t_test(np.eye(4)[:1])):
        assert len(results.summary_table(digits=0).tables[0]) == len(results.params) + 1
    assert "one-sided" in str(path.summary_table()) and "poly(age, 2)[1]" in str(path.summary_table())
