"""Every ```python block of a page runs, in order, and every relative link leads somewhere."""

import contextlib
import re
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = {str(p.relative_to(ROOT)): p for p in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}
EXAMPLES = {
    name: blocks
    for name, page in sorted(PAGES.items())
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


def run_page(name, folder):
    matplotlib.use("Agg")
    jax.config.update("jax_enable_x64", False)  # An earlier page may have turned it on.
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for block in EXAMPLES[name]:
            exec(compile(block, name, "exec"), namespace)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, with_jax_defaults):
    with_jax_defaults(run_page, name, tmp_path)


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    page = PAGES[name]
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
