"""The Python blocks of each page run in order, as one script, and the pages' links lead somewhere."""

import re
from pathlib import Path

import matplotlib
import pytest

import mfosemo_jax as mf

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# The researchers' comparison takes minutes. Two of its new parts are run here, and the others by their own tests.
SHORTER = {
    "budget=16, seeds=16": "budget=5, seeds=2",
    "in methods.items()}": "in list(methods.items())[2:4]}",
    "in (False, True)": "in [False]",
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def marked(page):
    """These pages run problems of one structure, which many other tests share."""
    shared = page.stem in ("campaigns", "parts", "workers")
    return pytest.param(page, id=page.name, marks=pytest.mark.optimised(shared))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page)])
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        for whole, short in SHORTER.items():
            block = block.replace(whole, short)
        exec(compile(block, page.name, "exec"), namespace)
    assert "mf" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_everything():
    text = (ROOT / "docs" / "parts.md").read_text()
    names = [name for home in (mf, mf.models, mf.policy, mf.pareto, mf.acquisition) for name in home.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []
