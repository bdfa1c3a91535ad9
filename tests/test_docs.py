"""The manual's code runs, its links lead somewhere, and the public names are documented."""

import json
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import ROOT, assert_printed, quietly
from outputs import figure_totals, run_page
from scipy import special

import nlogit_sm as nl
from nlogit_sm.__main__ import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs" / "notebooks").glob("*.ipynb"))


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def numbers_in(text):
    return re.findall(r"(?<![\w.])\d+\.\d+(?:e-\d+)?", text)


def assert_quotes(paragraph, output):
    """Each decimal is a rounding of a printed figure, or of that figure in per cent."""
    printed = np.outer([1, 100], list(map(float, numbers_in(output))))
    for quoted in numbers_in(paragraph):
        half = 0.5001 * 10.0 ** -len(quoted.partition(".")[2])
        assert (np.abs(printed - float(quoted)) <= half).any(), f"{quoted} in: {paragraph}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_a_page_runs_and_shows_its_own_output(page, tmp_path, monkeypatch):
    """After a change that moves an output, run docs/refresh.py."""
    source, names = page.read_text(encoding="utf-8"), {}
    if "nl.plots" in "".join(python_blocks(page)):
        pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    for block, text, figure in quietly(list, run_page(source, names)):
        assert text.split() == (block["text"] or "").split()
        if text and page.stem not in ("README", "tutorial"):  # theirs are checked below
            assert_quotes(source[block.end() :].strip().partition("\n\n")[0], text)
        if figure is not None:
            stored = (page.parent / block["image"]).read_text(encoding="utf-8")
            totals = json.loads(re.search(r"totals (\[.*?\])", stored)[1])
            np.testing.assert_allclose(figure_totals(figure), totals, rtol=5e-3)
    assert any(fit.converged for fit in names.values() if isinstance(fit, nl.ChoiceResults))


def test_the_tutorial_quotes_its_own_output():
    page, found = ROOT / "docs" / "tutorial.md", {}
    exec("".join(python_blocks(page)), found)

    mnl, nested, table = found["mnl"], found["nested"], found["scenario"].table.loc["bus"]
    elasticities, split = mnl.elasticities("gc").mean.loc["bus"], found["split"]["total"]
    text = " ".join(page.read_text(encoding="utf-8").split())
    for phrase in (
        f"`gc` is {mnl.params['gc']:.4f} and that of `ttme` is {mnl.params['ttme']:.4f}",
        f"falls by {-elasticities['bus']:.2f}%",
        f"the same {elasticities['air']:.2f}%",
        f"statistic is {found['iia'].statistic:.1f}",
        f"Lambda is {nested.params['lambda:ground']:.2f}",
        f"p-value is {nested.lr_test().pvalue:.3f}",
        "from {:.2f} to {:.2f}".format(*found["profile"].iloc[0]),
        f"by {split['car']:.2f}%, but that of air by only {split['air']:.2f}%",
        f"loses {-100 * table['change']:.1f} points",
        f"from {-100 * table['change_upper']:.1f} to {-100 * table['change_lower']:.1f}",
        f"loss at {-100 * mnl.scenario(scale=found['dearer']).table.loc['bus', 'change']:.1f}",
        f"falls by {-found['loss'].loc['mean', 'estimate']:.2f} dollars",
    ):
        assert phrase in text


def test_the_exercises_have_the_answers_of_statsmodels_and_of_greene():
    found = {}
    quietly(exec, "".join(python_blocks(ROOT / "docs" / "exercises.md")), found)
    theirs = smf.mnlogit("PID ~ age + educ + income", found["voters"]).fit(disp=0)
    np.testing.assert_allclose(found["margins"].margeff, theirs.get_margeff().margeff, atol=1e-7)
    assert found["ratio"]["estimate"] == pytest.approx(np.exp(theirs.params.loc["income", 5]))
    assert_printed(found["mnl"].llf, "-199.97662")
    assert found["hour"]["estimate"].item() == pytest.approx(60 * 0.09709 / 0.01578, rel=1e-3)
    np.testing.assert_allclose(found["paper"].predict(), special.softmax([-1.2, -1.3, -1.1]))


def test_the_replication_page_lists_every_table(capsys):
    main(["--list"])
    page = (ROOT / "docs" / "replication.md").read_text(encoding="utf-8")
    for line in capsys.readouterr().out.splitlines():
        assert f"| `{line.split()[0]}` |" in page


def test_the_readme_quotes_its_own_output():
    text, found = PAGES[0].read_text(encoding="utf-8"), {}
    exec(python_blocks(PAGES[0])[0], found)
    assert (found["nested"].params[["invc", "invt", "ttme"]] < 0).all()
    assert f"falls by {-found['nested'].elasticities('invc').mean.loc['bus', 'bus']:.2f}%" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\(([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("page", "tool"), [("README.md", "-m pytest"), ("docs/contributing.md", "-m sphinx")]
)
def test_ci_runs_the_documented_commands(page, tool):
    lines = (ROOT / page).read_text(encoding="utf-8").splitlines()
    (command,) = [line for line in lines if tool in line]
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_with_output(path):
    client, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)

    def cells_with_results():
        return [
            any(output.output_type != "stream" for output in cell.get("outputs", []))
            for cell in notebook.cells
        ]

    stored = cells_with_results()
    client.NotebookClient(notebook).execute()
    assert any(stored)
    assert cells_with_results() == stored
