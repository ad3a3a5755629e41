"""Every Python block of the manual runs, in order within its page, from an empty folder."""

import re
from pathlib import Path

import pytest

import mcem_jax as mc
from mcem_jax.status import ADVICE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs_and_its_fits_succeed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    results = [value for value in names.values() if isinstance(value, mc.Fit | mc.Fits)]
    assert results and not any(
        status in str(result.status) for result in results for status in ADVICE
    )


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text() for page in PAGES)
    modules = (
        mc,
        mc.methods,
        mc.samplers,
        mc.updates,
        mc.control,
        mc.study,
        mc.plots,
        mc.densities,
        mc.examples,
    )
    assert [
        n for module in modules for n in module.__all__ if not re.search(rf"[`.]{n}\b", manual)
    ] == []
