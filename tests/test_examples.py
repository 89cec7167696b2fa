"""The examples and the README's snippets run as written, and the docs hold together."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import torchmi
from tests.io.scenes import FIXED, MOVING, RIGID, anatomy

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed.split()
    if path.name == "demo.py":
        assert float(re.search(r"after: (\S+) mm", printed)[1]) < 0.3 and "Status: ok" in printed


def test_readme_snippets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchmi.save(anatomy(FIXED), "t1.nii.gz")
    torchmi.save(anatomy(MOVING, RIGID), "ct.nii.gz")
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL):
        exec(snippet, names)
    np.testing.assert_allclose(names["result"].matrix, RIGID, atol=0.1)
    assert names["displacement"].grad.abs().sum() > 0 and Path("out/transform.tfm").exists()


def test_the_api_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in torchmi.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
