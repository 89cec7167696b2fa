"""The examples and the README's snippets run as written, and the docs hold together."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmi
from tests.io.scenes import FIXED, MOVING, RIGID, anatomy

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def check_by_hand(names, printed):
    np.testing.assert_allclose(names["rigid"].weights.detach(), [4.3, -2.6, 0], atol=0.05)


def check_learn_features(names, printed):
    assert names["before"] > 1 > 0.5 > names["after"]


def check_learn_deformation(names, printed):
    assert names["dice"]["after training"] > names["dice"]["before training"] + 0.1


def check_demo(names, printed):
    assert float(re.search(r"after: (\S+) mm", printed)[1]) < 0.3 and "Status: ok" in printed
    titles = [
        axes.get_title() for axes in names["figure"].axes if any(text.get_text().isdigit() for text in axes.texts)
    ]
    numbered = ["before", "after", "edges after", "histogram before", "histogram after", "by level"]
    assert all(title.endswith(end) for title, end in zip(titles, numbered, strict=True))
    assert Path("out/demo/report.png").exists()


def check_doubtful(names, printed):
    assert [names[name].status for name in ("rigid", "unflipped", "guessed")] == ["doubtful"] * 3
    assert [names[name].status for name in ("scaled", "reflected", "marked")] == ["ok"] * 3
    assert "mirror" in names["unflipped"].reason
    assert np.abs(names["guessed"].matrix[:2, 2] - [35, 30]).max() > 40
    np.testing.assert_allclose(names["scaled"].matrix[:2, :2], 332 / 255 * np.eye(2), atol=0.005)
    np.testing.assert_allclose(names["reflected"].matrix, names["reflection"], atol=0.1)
    np.testing.assert_allclose(names["marked"].matrix[:2, 2], [35, 30], atol=0.1)


def check_deformable(names, printed):
    assert names["errors"]["affine"].mean() > 2 > 0.5 > names["errors"]["bspline"].mean()
    assert names["result"].status == "ok" and names["result"].evidence["folded"] == 0


def check_epi(names, printed):
    assert names["errors"]["rigid"] > 1.5 > 0.5 > names["errors"]["corrected"] and names["result"].status == "ok"
    assert names["differences"]["modulated"] < 0.8 * names["differences"]["moved"]


def check_dose(names, printed):
    assert names["changes"]["rigid bones"] < 0.5 < names["changes"]["free"] and names["result"].status == "ok"
    assert names["overlap"] > 0.95 and names["dose_error"] < 0.5


def check_microscopy(names, printed):
    np.testing.assert_allclose([*names["corner"], abs(names["angle"])], [70, 40, 8], atol=0.2)
    saved = torchmi.load("aligned.ome.tif", channel="all")
    assert names["result"].status == "ok" and list(saved.channels) == ["nuclei", "marker"]
    np.testing.assert_allclose(saved.grid.spacing, 0.001)


def check_mosaic(names, printed):
    assert names["errors"].max() < 0.2 and [each.status for each in names["group"].results].index("doubtful") == 8


def check_template(names, printed):
    assert names["group"].status == "ok" and names["middle"] == pytest.approx(1.44, abs=0.12)


def check_slides(names, printed):
    assert names["result"].status == "ok" and names["error"] < 1.5
    assert names["moved"]["properties"] == names["properties"] and len(names["found"]) > len(names["outline"])


def check_own_parts(names, printed):
    affine, *lenses = (errors.mean() for errors in names["errors"].values())
    assert affine > 1 > 0.2 > max(lenses) and names["result"].status == "ok"
    np.testing.assert_allclose(names["result"].transform.weights, names["truth"].weights.detach(), rtol=0.05)


def check_files(names, printed):
    np.testing.assert_allclose(names["point"], [46, 50, 60], atol=0.1)
    np.testing.assert_array_equal(names["carried"], names["texture"] > 0)
    np.testing.assert_allclose(
        torchmi.load_transform("for_ants.mat").matrix.detach(), names["result"].matrix, atol=1e-6
    )


def check_train_network(names, printed):
    assert names["scores"]["val/dice"] > names["scores"]["val/dice_before"] + 0.05
    assert names["predicted"].evidence["folded"] < 0.001
    assert names["refined"].evidence["mismatch"] < names["predicted"].evidence["mismatch"]


def check_training_loop(names, printed):
    assert np.mean(names["errors"][-10:]) < np.mean(names["errors"][:10]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path, monkeypatch, capsys):
    """Each example NAME.py needs a check_NAME, which gets its variables and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    monkeypatch.setenv("TRAINING_STEPS", "20")
    globals()[f"check_{path.stem}"](runpy.run_path(str(path), run_name="__main__"), capsys.readouterr().out)


@pytest.mark.slow
def test_the_parts_by_hand_are_as_exact_as_register(data, tmp_path, monkeypatch):
    from benchmarks import cases, heads

    monkeypatch.setattr(cases, "CACHE", tmp_path)
    align = runpy.run_path(str(ROOT / "examples/by_hand.py"))["align"]
    assert len((ROOT / "examples/by_hand.py").read_text().splitlines()) <= 60
    for case in heads.SUITES["rire"].cases(0, 2):
        found = align(str(case.fixed), str(case.moving)), torchmi.register(case.fixed, case.moving)
        by_hand, whole = (torchmi.apply_to_points(each, case.judge.points, points_in="fixed") for each in found)
        assert case.judge.error(by_hand) < 1.1 * case.judge.error(whole)


@pytest.mark.slow
def test_readme_snippets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchmi.save(anatomy(FIXED), "t1.nii.gz")
    torchmi.save(anatomy(MOVING, RIGID), "ct.nii.gz")
    names = {}
    for snippet in snippets(PAGES[0]):
        exec(snippet, names)
    np.testing.assert_allclose(names["result"].matrix, RIGID, atol=0.1)
    assert names["displacement"].grad.abs().sum() > 0 and Path("aligned/transform.tfm").exists()


@pytest.mark.slow
def test_the_snippets_for_own_parts_and_the_layer():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(50, 50)), 2).astype("f4")
    fixed, moving = texture[2:, 1:-1], texture[:-2, :-2]
    names = {"torch": torch, "torchmi": torchmi, "fixed": fixed, "moving": moving}
    names |= {"fixed_t2": -fixed, "moving_t2": moving**2}
    for snippet in snippets(ROOT / "docs/extending.md"):
        exec(snippet, names)
        found = names["rigid"].matrix.detach() if "rigid" in names else names["result"].matrix
        np.testing.assert_allclose(found[:2, 2], [2, 1], atol=0.2, err_msg=snippet)
    network = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate")
    torch.nn.init.dirac_(network.weight)
    names |= {name: torch.tensor(names[name])[None, None] for name in ("fixed", "moving")} | {"network": network}
    exec(*snippets(ROOT / "docs/layer.md"), names)
    assert names["found"].converged.all() and network.weight.grad.abs().sum() > 0


def test_each_tutorial_page_is_that_of_its_script():
    tool = runpy.run_path(str(ROOT / "docs/tools/tutorials.py"))
    assert tool["TUTORIALS"] and all(map(tool["is_current"], tool["TUTORIALS"])), "run make docs"


def test_the_api_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in torchmi.__all__ if f"### `{name}`" not in reference] == [], "run make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
