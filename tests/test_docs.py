"""The manual's examples run, its links lead somewhere, and it lists every public name."""

import re
from pathlib import Path

import pytest
import torch

import torchnlme as nlme

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("error::torchnlme.SpeedWarning", "error::torchnlme.DataWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, dtype = {"__name__": "example"}, torch.get_default_dtype()
    try:
        with torch.random.fork_rng():
            for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
                exec(compile(block, str(page), "exec"), names)
    finally:
        torch.set_default_dtype(dtype)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_lists_exactly_the_public_names():
    modules = nlme, nlme.events, nlme.markov, nlme.pk, nlme.datasets, nlme.plot
    public = {name for module in modules for name in module.__all__}
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/reference.md").read_text()))
    assert listed - {"ValueError"} == public
    assert all(hasattr(nlme, name) for name in nlme.__all__)
