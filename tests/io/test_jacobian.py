import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmi
from torchmi import Affine, Chain, FreeForm, Grid, Image, InputError, Result, apply
from torchmi.cli.main import main

FIXED = Grid((20, 24, 18), np.array([[0, 2.0, 0, -5], [-1.5, 0, 0, 30], [0, 0, 2, 1], [0, 0, 0, 1]]))
MOVING = Grid((48, 40, 40), np.array([[1.5, 0, 0, -15], [0, 1.2, 0, -8], [0, 0, 1.3, -6], [0, 0, 0, 1]]))


@pytest.fixture(scope="module")
def result():
    bend = FreeForm(FIXED, 16).requires_grad_(False)
    bend.weights.normal_(0, 2, generator=torch.Generator().manual_seed(0))
    blob = np.zeros(MOVING.shape, np.float32)
    blob[23, 19, 21] = 1000
    linear = Affine.from_matrix(np.diag([1.1, 0.9, 1.2, 1])).requires_grad_(False)
    return Result(
        Chain(bend, linear), Image(np.zeros(FIXED.shape), FIXED), Image(ndimage.gaussian_filter(blob, 3), MOVING)
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("volumes") / "out", report=False)
    torchmi.save(result.moving, path.parent / "moving.nii")
    return path


def amount(image):
    return float(image.data.sum()) * abs(np.linalg.det(image.affine))


def test_the_jacobian_equals_autograd_on_the_fixed_grid(result):
    found = result.jacobian()
    assert found.grid.matches(FIXED) and found.data.std() > 0.05
    for index in [(3, 4, 5), (10, 20, 9)]:
        slopes = torch.autograd.functional.jacobian(result.transform, torch.from_numpy(FIXED.to_world(index)))
        assert float(found.data[index]) == pytest.approx(float(slopes.det()), rel=0.01)
    torch.testing.assert_close(result.jacobian(log=True).data.exp(), found.data)
    with pytest.raises(InputError, match=r"result\.jacobian"):
        torchmi.jacobian_determinant(result)


def test_the_jacobian_of_a_matrix_and_of_a_homography():
    image = Image(np.zeros((9, 8)))
    assert (Result(Affine.from_matrix(np.diag([-2.0, 3, 1])), image, image).jacobian().data - 6).abs().max() < 1e-5
    slanted = torchmi.Projective.from_matrix(np.array([[1, 0, 0], [0, 1, 0], [0.01, 0, 1]]))
    assert float(Result(slanted, image, image).jacobian().data[5, 3]) == pytest.approx(1.05**-3, rel=1e-3)


def test_a_saved_result_has_the_same_jacobian(result, folder):
    assert main(["jacobian", str(folder), "-o", str(folder.parent / "j.nii"), "--log"]) == 0
    saved = torchmi.load(folder.parent / "j.nii")
    assert saved.grid.matches(FIXED)
    np.testing.assert_allclose(saved, result.jacobian(log=True), atol=1e-4)
    np.testing.assert_allclose(
        torchmi.jacobian_determinant(torchmi.load_transform(folder)).detach(), result.jacobian(), atol=1e-4
    )
    assert main(["jacobian", str(folder), "-o", str(folder.parent / "j.png")]) == 2


def test_modulation_keeps_the_amount_both_ways(result):
    plain, kept = (apply(result, result.moving, modulate=each) for each in (False, True))
    assert amount(kept) == pytest.approx(amount(result.moving), rel=0.005) != amount(plain)
    assert amount(apply(result, kept, inverse=True, modulate=True)) == pytest.approx(amount(kept), rel=0.005)
    series = Image(torch.stack([result.moving.data, 2 * result.moving.data], -1), MOVING)
    torch.testing.assert_close(apply(result, series, modulate=True).data[..., 1], 2 * kept.data)
    with pytest.raises(InputError, match="labels"):
        apply(result, result.moving, modulate=True, labels=True)


def test_a_link_is_inverted_on_the_command_line(result, folder):
    there, moving, output = (str(each) for each in (folder, folder.parent / "moving.nii", folder.parent / "back.nii"))
    assert main(["apply", there, moving, "--then", f"inverse:{there}", "--modulate", "-o", output]) == 0
    back = torchmi.load(output)
    assert back.grid.matches(MOVING)
    np.testing.assert_allclose(back, result.moving, atol=0.005)
