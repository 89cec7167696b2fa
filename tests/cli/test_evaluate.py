import csv

import nibabel
import numpy as np
import pytest

from tests.io.scenes import FIXED, MOVING, RIGID, anatomy, deformed, inside, mapped
from torchmi import Affine, FreeForm, Grid, Image, Result, save
from torchmi.cli.main import main
from torchmi.image import apply_matrix

HEADER = "name,fixed,moving,fixed_labels,moving_labels,fixed_landmarks,moving_landmarks\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scores():
    with open("out/scores.csv") as stream:  # noqa: PTH123
        return list(csv.DictReader(stream))


def test_a_known_shift_gets_its_closed_form_scores(tmp_path, capsys):
    grid, shift = Grid((16, 12, 12), np.diag([2.0, 1, 1, 1])), np.eye(4)
    shift[0, 3] = 4
    for side, offset in (("f", 0), ("m", 3)):
        labels = np.zeros(grid.shape, np.uint8)
        labels[2 + offset : 10 + offset, 2:10, 2:10], labels[0, 0, 0] = 4, 9 * (side == "f")
        save(Image(labels, grid), f"{side}.nii")
        np.savetxt(f"{side}.csv", [[2 + offset, 5, 5], [7 + offset, 1, 9]], delimiter=",")
    for name in ("all", "bare"):
        Result(Affine.from_matrix(shift), anatomy(grid), anatomy(grid)).save(f"out/{name}", report=False)
    (tmp_path / "pairs.csv").write_text(HEADER + "all,f.nii,m.nii,f.nii,m.nii,f.csv,m.csv\nbare,f.nii,m.nii\nno,f,m\n")
    assert main(command := ["evaluate", "pairs.csv", "out", "--voxel-landmarks"]) == 2
    whole, bare, missing = scores()
    expected = {"dice_before": 5 / 8, "dice": 7 / 8, "hd95": 2, "tre_before": 6, "tre": 2, "sdlogj": 0, "folded": 0}
    assert {name: float(value) for name, value in [*whole.items()][3:]} == pytest.approx(expected | {"dice_4": 7 / 8})
    assert (bare["status"], bare["dice"], missing["status"]) == ("ok", "", "failed")
    assert "0.8750  mean of 1 of 3 pairs" in capsys.readouterr().out
    assert main(command) == main([*command, "-o", "pairs.csv", "--overwrite"]) == 2
    assert "scores.csv exists" in (said := capsys.readouterr().err) and "is an input" in said


def test_an_exported_field_leads_from_fixed_to_moving_indices(tmp_path):
    transform = deformed(FreeForm(FIXED, 20), RIGID)
    Result(transform, anatomy(FIXED), anatomy(MOVING)).save("out/a", report=False)
    for name, points in (("f.csv", inside(FIXED)), ("m.csv", mapped(transform, inside(FIXED)) + np.array([3, 0, 4]))):
        np.savetxt(name, points, delimiter=",")
    (tmp_path / "pairs.csv").write_text(HEADER + "a,T_0012_0000.nii.gz,T_0034_0002.nii.gz,,,f.csv,m.csv")
    assert main(["evaluate", "pairs.csv", "out", "--learn2reg", "fields"]) == 0
    assert float(scores()[0]["tre"]) == pytest.approx(5, abs=1e-3)
    indices = np.moveaxis(np.indices(FIXED.shape), 0, -1)
    found = apply_matrix(MOVING.affine, indices + nibabel.load("fields/disp_0012_0000_0034_0002.nii.gz").get_fdata())
    np.testing.assert_allclose(found, mapped(transform, FIXED.to_world(indices)), atol=1e-3)
