"""Every snippet and example in the README and the manual runs. Docstrings run as doctests."""

import inspect
import pydoc
import re
import runpy
import typing
from doctest import ELLIPSIS, OutputChecker
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import scipy_lmip

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
SNIPPET = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.S)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(text_of(p))], ids=lambda p: p.name
)
def test_snippets_print_what_the_page_says(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, output in SNIPPET.findall(text_of(page)):
        if "import jax" in code and not find_spec("jax"):
            break  # only the last recipe needs it
        exec(code, names)
        assert OutputChecker().check_output(output, capsys.readouterr().out, ELLIPSIS)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.name)
def test_examples(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    assert np.all(
        getattr(names["fit"], "result", names["fit"]).success | names.get("outside", False)
    )


@pytest.mark.parametrize("name", scipy_lmip.__all__)
def test_public_names_have_examples(name):
    assert "Examples\n--------" in inspect.getdoc(getattr(scipy_lmip, name))


@pytest.mark.parametrize("name", scipy_lmip.__all__)
def test_public_names_are_in_the_reference_and_have_short_help(name):
    assert re.search(rf"auto\w+:: {name}$", text_of(ROOT / "docs/reference.md"), re.M)
    public = getattr(scipy_lmip, name)
    assert "_SupportsArray" not in pydoc.render_doc(public)  # `ArrayLike` is not spelt out
    assert inspect.isclass(public) or "return" in typing.get_type_hints(public)


def test_other_packages_run_on_our_solver():
    names = runpy.run_path(str(ROOT / "docs/examples/other_packages.py"))
    assert "`ftol`" in names["fit"].lmdif_message and names["fitter"].fit_info.nit
    assert names["center"].value == pytest.approx(8, abs=0.05)
    assert names["spot"].parameters == pytest.approx([10, 10.4, 9.7, 3, 1.5, 0.6], abs=0.1)
