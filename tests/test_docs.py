"""The manual's code runs, its links lead somewhere, and the public names are documented."""

import re

import pytest
from helpers import ROOT, quietly

import nlogit_sm as nl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs" / "notebooks").glob("*.ipynb"))


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    if "nl.plots" in "".join(python_blocks(page)):
        pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in python_blocks(page):
        quietly(exec, compile(block, page.name, "exec"), namespace)
    fits = [value for value in namespace.values() if isinstance(value, nl.ChoiceResults)]
    assert any(fit.converged for fit in fits)


def test_the_tutorial_quotes_its_own_output(capsys):
    page, found = ROOT / "docs" / "tutorial.md", {}
    exec("".join(python_blocks(page)), found)
    shown = re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    assert capsys.readouterr().out.split() == "".join(shown).split()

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


def test_the_page_on_populations_quotes_its_own_output(capsys):
    page = ROOT / "docs" / "populations.md"
    exec("".join(python_blocks(page)), {})
    shown = re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    assert capsys.readouterr().out.split() == "".join(shown).split()


def test_the_readme_shows_its_own_output():
    text, found = PAGES[0].read_text(encoding="utf-8"), {}
    example, plot = python_blocks(PAGES[0])
    exec(example, found)
    assert found["nested"].summary().as_text() in text
    assert (found["nested"].params[["invc", "invt", "ttme"]] < 0).all()
    assert f"falls by {-found['nested'].elasticities('invc').mean.loc['bus', 'bus']:.2f}%" in text

    pytest.importorskip("matplotlib").use("agg")
    exec(plot, found)
    axes = found["figure"].axes[0]
    stored = (ROOT / "docs" / "figures" / "elasticities.svg").read_text(encoding="utf-8")
    labels = " | ".join(re.findall(r">([^<]*)</text>", stored))
    assert " | ".join(cell.get_text() for cell in [*axes.texts, axes.title]) in labels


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
