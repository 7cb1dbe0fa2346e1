"""Tables for a paper show the numbers of `summary`, in every format, whatever the names hold."""

import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.results.tables import typesetting
from jqvp.results.tables.table import Table

NAMES = ["a_b & 50% #1", "[x]*", "*$5 {y", 'a\\b ~^ <|> "q" `t` --', "größe β≤", "two\nlines"]


@pytest.fixture(scope="module")
def hostile():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 6)) * [1, 1e9, 1e-9, 1, 100, 1], columns=NAMES)
    return jqvp.brw(pd.Series(rng.normal(size=80), name="$y_1%"), X, quantiles=3)


def foot(table):
    rows = (line.strip("| ").split(" | ") for line in table.to_markdown().splitlines())
    return {row[0]: row[1] for row in rows if len(row) > 1}


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"intervals": "posterior"}])
def test_the_cells_are_those_of_summary_to_two_digits_of_the_error(fit, options):
    cells = fit.table(**options).to_frame()["y"]
    assert list(cells) == ["0.1", "0.3", "0.5", "0.7", "0.9"]
    summary = fit.summary(**options).set_index(["term", "tau"])
    for at, term in enumerate([*fit.terms, "Intercept"]):
        rows = summary.loc[term].iloc[::2]
        assert cells.index[2 * at] == term
        shown = cells.iloc[2 * at : 2 * at + 2].map(lambda cell: float(cell.strip("()")))
        np.testing.assert_allclose(shown, [rows.estimate, rows.se], atol=0.051 * rows.se.min())
        assert len(min(cells.iloc[2 * at + 1]).strip("()").replace(".", "").lstrip("0")) == 2


def test_intervals_and_stars(fit):
    cells = fit.table("spread", [0.5, 0.9], prob=0.95, digits=3, stars=True).to_frame()
    row = fit.summary(0.95).set_index(["term", "tau"]).loc["spread", 0.9]
    assert cells.iloc[:, 1].tolist() == [
        f"{row.estimate:.3f}***",
        f"[{row.lower:.3f}, {row.upper:.3f}]",
    ]
    assert "*" not in cells.iloc[0, 0]


def test_the_foot_says_what_the_errors_rest_on(fit, tmp_path):
    found = foot(fit.table(cluster="firm"))
    assert [found[row] for row in ("Rows", "Clusters")] == ["600", "60"]
    assert found["Errors"] == "calibrated, clustered"
    assert foot(fit.table(hac_lags=2))["Errors"] == "calibrated, Newey-West(2)"
    assert ("NOT CONVERGED" in fit.table().to_html()) == (not fit.converged)
    fit.save(tmp_path / "fit.nc", include_data=False)
    but_the_r2 = [line for line in repr(fit.table()).splitlines() if "Pseudo" not in line]
    assert repr(jqvp.load(tmp_path / "fit.nc").table()).split() == "\n".join(but_the_r2).split()


def test_fits_with_other_terms_stand_side_by_side(fit, table):
    short = jqvp.brw("y ~ spread", table, quantiles=[0.5])
    both = jqvp.table({"long": fit, "short": short}, ["noise", "spread"], labels={"spread": "S"})
    cells = both.to_frame()
    assert cells.index.tolist() == ["noise[T.b]", "", "S", ""]
    assert cells["short"].iloc[:, 0].tolist() == ["", "", f"{short.coefficients[0, 1]:#.3g}", ""]
    alone = fit.table(["noise", "spread"], [0.1, 0.5, 0.9]).to_frame()
    assert (cells["long"].to_numpy() == alone.to_numpy()).all()


def test_names_stay_text_in_html_and_markdown(hostile):
    table = jqvp.table({"<b>|": hostile})
    words = {cell.text for cell in ElementTree.fromstring(table._repr_html_()).iter()}
    assert {*NAMES[:-1], "two lines", "<b>|"} <= words
    rows = table.to_markdown().partition("\n\n")[0].splitlines()
    assert {row.replace(r"\\", "").replace(r"\|", "").count("|") for row in rows} == {5}


def test_a_saved_html_table_needs_no_encoding(hostile, tmp_path):
    table = jqvp.table([hostile])
    table.to_html(tmp_path / "table.html")
    read = ElementTree.fromstring((tmp_path / "table.html").read_text("latin-1"))
    words = {cell.text or "" for cell in read.iter()}
    assert "größe β≤" in words and any(word.startswith("−") for word in words)
    assert Table({"term": NAMES}).to_html().isascii()


@pytest.mark.skipif(not shutil.which("pandoc"), reason="pandoc is not installed")
@pytest.mark.parametrize("dialect", ["gfm", "markdown+tex_math_single_backslash"])
def test_pandoc_reads_names_in_markdown_as_text(dialect):
    names = [*NAMES[:-1], "g[T.fair]", "[a](b)", "x^2^ @me $a$", r"\(x\) \[y\]", "it's...", "&lt;"]
    rows = [[name, "1"] for name in names]
    text = typesetting.markdown(typesetting.Cells(["y"], [["0.5"]], rows, [], []))
    command = ["pandoc", "--from", dialect, "--to", "html", "--wrap", "none"]
    html = subprocess.run(command, input=text, capture_output=True, encoding="utf-8").stdout
    assert set(names) <= {cell.text for cell in ElementTree.fromstring(html).iter("td")}


def test_names_from_the_data_stay_text_in_the_latex_of_any_table():
    escaped = {
        "US$ & CA$ %": r"US\$ \& CA\$ \%",
        "US$": r"US\$",
        r"a\b": r"a\textbackslash{}b",
        "$x$": r"\$x\$",
        "{a}<b": r"\{a\}$<$b",
        "[a]": "{[}a]",
    }
    table = Table({"term": list(escaped), "p": 0.5})
    for text in table.to_latex(), table.round(1).set_index("term").style.to_latex():
        assert all(f"{cell} & 0.5" in text for cell in escaped.values())


def test_only_the_users_own_words_can_be_latex(hostile):
    table = jqvp.table([hostile], labels={NAMES[1]: r"$\beta$"})
    assert r"\$\textbackslash{}beta\$ &" in table.to_latex()
    assert r"$\beta$ &" in table.to_latex(escape=False)
    assert r"a\_b \& 50\% \#1 &" in table.to_latex(escape=False)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_whatever_the_names_hold(fit, hostile, tmp_path):
    signs = map(chr, [*range(0x400), *range(0x2000, 0x2300), 0x4E2D, 0x1F600])
    each = "\n\n".join(typesetting._escaped(sign, {}) for sign in signs)
    (tmp_path / "c.tex").write_text(each, "utf-8")
    with pytest.warns(jqvp.DataWarning, match="no letter for"):
        jqvp.table({"[h]_&": hostile}).to_latex(tmp_path / "a.tex", caption="中 $ {")
    jqvp.table({"*": fit}, stars=True, prob=0.9).to_latex(tmp_path / "b.tex")
    body = r"\usepackage{booktabs}\begin{document}\input{a}\input{b}\input{c}\end{document}"
    command = ["pdflatex", "-halt-on-error", "-draftmode", r"\documentclass{article}" + body]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.table("spraed"), "Did you mean 'spread'"),
        (lambda fit: fit.table(quantiles=[0.25]), "was not fitted"),
        (lambda fit: fit.table(labels={"shfit": "S"}), "Did you mean 'shift'"),
        (lambda fit: fit.table(stars=True, intervals="posterior"), "calibrated"),
        (lambda fit: fit.table().to_latex(label="tab:a"), "caption= too"),
        (lambda fit: jqvp.table(fit), "a dict or a list"),
        (lambda fit: jqvp.table([fit, fit.summary()]), "not a Table"),
    ],
)
def test_bad_input_is_refused(fit, ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(fit)
