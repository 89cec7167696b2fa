import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

import torchmi
from torchmi import Grid, InputError, RegistrationLayer

LAYERS = {
    "translation": torchmi.Translation,
    "rigid": torchmi.Rigid,
    "similarity": torchmi.Similarity,
    "affine": torchmi.Affine,
}


def pairs(
    kind="rigid", shape=(40, 44), batch=2, channels=1, reach=1.5, dtype=torch.float64, remap=lambda x: torch.cos(4 * x)
):
    """Fixed and moving images of two contrasts, and the true transforms."""
    rng, grid = np.random.default_rng(0), Grid(shape, np.eye(len(shape) + 1))
    texture = ndimage.gaussian_filter(rng.random((batch, channels, *shape)), (0, 0, *[5 / len(shape)] * len(shape)))
    texture = torch.from_numpy((texture - texture.min()) / np.ptp(texture))
    truth = LAYERS[kind](len(shape), grid.centre, grid.radius, batch=batch).requires_grad_(False)
    truth.weights += torch.from_numpy(rng.uniform(-reach, reach, truth.weights.shape) / truth.weights.shape[1] ** 0.5)
    return torchmi.warp(texture, truth, padding="mirror").to(dtype), remap(texture).to(dtype), truth


def errors(found, truth, shape=(40, 44)):
    points = Grid(shape, np.eye(len(shape) + 1)).points(torch.float64)[None]
    return (found(points) - truth(points)).detach().norm(dim=-1).flatten(1).mean(1)


def squares(warped, fixed, mask):
    return (warped - fixed)[mask.expand_as(fixed)].square().mean()


def score(found):
    """Some function of every entry of the matrices."""
    matrix = found.matrix[:, :-1]
    return (matrix * torch.arange(matrix.numel()).cos().view_as(matrix)).sum()


def slope(function, step=1e-5):
    return ((function(step) - function(-step)) / (2 * step)).item()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 44), (14, 16, 15)])
@pytest.mark.parametrize("kind", LAYERS)
def test_it_finds_the_pose_and_its_gradient_is_that_of_solving_again(kind, shape):
    fixed, moving, truth = pairs(kind, shape, batch=1, reach=1)
    # Tied extremes, as a flat background has, and enough noise for the answer to depend on every voxel.
    generator = torch.Generator().manual_seed(0)
    fixed = (fixed + 0.01 * torch.randn(fixed.shape, generator=generator)).clamp_min(0.3)
    layer, images = RegistrationLayer(kind), [fixed.requires_grad_(), moving.requires_grad_()]
    found = layer(*images)
    assert type(found) is LAYERS[kind] and found.converged.all() and errors(found, truth, shape).max() < 0.15
    gradients = torch.autograd.grad(score(found), images)
    changes = [torch.randn(each.shape, generator=generator).double() + each.detach() ** 2 for each in images]
    with torch.no_grad():
        expected = slope(lambda step: score(layer(fixed + step * changes[0], moving)))
        assert (gradients[0] * changes[0]).sum().item() == pytest.approx(expected, rel=0.003)
        expected = slope(lambda step: score(layer(fixed, moving + step * changes[1])))
        assert (gradients[1] * changes[1]).sum().item() == pytest.approx(expected, rel=0.003)


def test_single_precision_gives_the_same_gradient():
    gradients = []
    for dtype in (torch.float32, torch.float64):
        fixed, moving, _ = pairs(dtype=dtype)
        gradients += torch.autograd.grad(score(RegistrationLayer()(fixed, moving.requires_grad_())), moving)
    assert (gradients[0] - gradients[1]).norm() < 0.05 * gradients[1].norm()


def test_a_similaritys_parameters_get_their_gradient_wherever_they_are_kept():
    fixed, moving, _ = pairs(remap=lambda x: x.square())
    power = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)

    def solution(power):
        doubled = 2 * power
        layer = RegistrationLayer(
            similarity=lambda warped, target, mask: squares(warped, target.abs() ** (doubled / 2), mask)
        )
        return score(layer(fixed, moving))

    solution(power).backward()
    assert power.grad.item() == pytest.approx(slope(lambda step: solution(power.detach() + step)), rel=1e-3)


def test_an_own_measure_and_channels_that_each_show_one_axis():
    fixed, moving, truth = pairs("translation", channels=2)
    stripes = torch.stack([moving[:, 0, :, :1].expand(-1, -1, 44), moving[:, 1, :1].expand(-1, 40, -1)], 1)
    fixed = torchmi.warp(stripes, truth, padding="mirror").exp()
    layer = RegistrationLayer(
        "translation", measure=lambda counts: -(counts / counts.sum((-1, -2), keepdim=True)).square().sum((-1, -2))
    )
    for each in (layer, RegistrationLayer("translation")):
        assert errors(each(fixed, stripes), truth).max() < 0.1
    assert not RegistrationLayer("translation")(fixed[:, :1], stripes[:, :1]).converged.any()


def test_bad_items_are_flagged_and_leave_the_others_alone():
    fixed, moving, _ = pairs(batch=6, dtype=torch.float32)
    layer, initial = RegistrationLayer(), torch.eye(3).repeat(6, 1, 1)
    fixed[1], moving[2], initial[3, 0, 2] = 7, torch.nan, 500
    fixed[4], moving[4] = fixed[4, :, :1].clone(), fixed[4, :, :1].clone()
    images = [fixed.requires_grad_(), moving.requires_grad_()]
    found, alone = layer(*images, initial=initial), layer(fixed[::5], moving[::5])
    assert found.converged.tolist() == [True, False, False, False, False, True] and found.matrix.isfinite().all()
    torch.testing.assert_close(found.matrix[::5], alone.matrix)
    for together, apart in zip(
        *(torch.autograd.grad(each.matrix.sum(), images) for each in (found, alone)), strict=True
    ):
        assert together[0].any() and not together[1:5].any()
        torch.testing.assert_close(together, apart)


def test_an_item_that_runs_out_of_steps_is_flagged():
    fixed, moving, _ = pairs(reach=4)
    assert not RegistrationLayer(levels=1, max_iter=1)(fixed, moving).converged.any()


def test_masks_hide_what_does_not_move():
    fixed, moving, truth = pairs(remap=lambda x: x)
    mask = torch.ones(1, 1, 40, 44)
    mask[..., :22], fixed[..., :18] = 0, moving[..., :18]
    layer = RegistrationLayer(similarity=squares)
    assert errors(layer(fixed, moving), truth).min() > 0.1
    for role in ("fixed_mask", "moving_mask"):
        assert errors(layer(fixed, moving, **{role: mask}), truth).max() < 0.01


def test_grids_a_far_start_and_one_fixed_image_for_all():
    fixed, _, _ = pairs(batch=1, shape=(48, 48))
    moving = torch.cat([fixed[..., 4:44, 6:46], fixed[..., 5:45, 3:43]]).flip(-1).mT
    grids = Grid((48, 48), np.diag([0.002, 0.003, 1])), Grid((40, 40), [[0, 0.002, 1], [-0.003, 0, 2], [0, 0, 1]])
    truth = np.array([[0.992, 1.865], [0.990, 1.874]])
    found = RegistrationLayer("rigid")(
        fixed,
        moving,
        fixed_grid=grids[0],
        moving_grid=grids[1],
        initial=np.array([[1, 0, 0.991], [0, 1, 1.87], [0, 0, 1]]),
    )
    np.testing.assert_allclose(found.matrix[:, :2, 2], truth, atol=2e-4)
    assert (torchmi.warp(moving, found) - fixed)[..., 8:40, 8:40].abs().max() < 0.01
    assert (torchmi.warp(fixed, found.inverse()) - moving).abs().max() < 0.01


def test_memory_does_not_grow_with_the_iterations():
    fixed, moving, _ = pairs(reach=3)
    kept = []
    for layer in (RegistrationLayer(max_iter=8), RegistrationLayer(max_iter=200)):
        found = layer(fixed.requires_grad_(), moving)
        nodes, waiting = set(), [found.weights.grad_fn]
        while waiting:
            nodes.add(node := waiting.pop())
            waiting += [earlier for earlier, _ in node.next_functions if earlier is not None and earlier not in nodes]
        kept.append(len(nodes))
    assert kept[0] == kept[1] < 100


def test_autocast_half_precision_and_inference_mode():
    fixed, moving, truth = pairs(dtype=torch.float32, remap=lambda x: x)
    features, layer = nn.Conv2d(1, 1, 1), RegistrationLayer()
    nn.init.ones_(features.weight)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(features(fixed), features(moving))
        (torchmi.warp(moving, found) - fixed).square().mean().backward()
    assert found.matrix.dtype == torch.float32 and errors(found, truth).max() < 0.1
    assert features.weight.grad.isfinite().all()
    with torch.inference_mode():
        assert errors(layer(fixed * 1, moving * 1), truth).max() < 0.1


@pytest.mark.slow
def test_inside_lightning_with_mixed_precision():
    lightning = pytest.importorskip("lightning")
    fixed, moving, truth = pairs(dtype=torch.float32)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.filter, self.layer = nn.Parameter(torch.zeros(1, 1, 3, 3)), RegistrationLayer()

        def training_step(self, batch, _):
            found = self.layer(*(each + nn.functional.conv2d(each, self.filter, padding=1) for each in batch))
            assert found.converged.all() and errors(found, truth).max() < 0.1
            return (found.matrix - truth.matrix).square().sum()

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-3)

    batches = torch.utils.data.DataLoader([(fixed, moving)], batch_size=None)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    lightning.Trainer(max_epochs=2, precision="bf16-mixed", **quiet).fit(module := Module(), batches, batches)
    assert module.filter.isfinite().all() and module.filter.abs().max() > 1e-3


def test_what_it_does_not_support_raises():
    fixed, moving, _ = pairs(batch=1)
    layer = RegistrationLayer("translation")
    for call, message in [
        (lambda: RegistrationLayer("elastic"), "one of translation"),
        (lambda: layer(fixed[0], moving[0]), r"\(B, C, \*spatial\)"),
        (lambda: layer(fixed, moving.expand(1, 2, -1, -1)), "channels"),
        (lambda: layer(fixed, moving, initial=np.diag([2.0, 2, 1])), "no translation"),
        (lambda: layer(fixed, moving, fixed_mask=fixed.clone().requires_grad_()), "no gradient to fixed_mask"),
        (lambda: layer(fixed, moving, moving_grid=Grid((3, 3), np.eye(3))), "moving_grid"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(NotImplementedError, match="create_graph"):
        torch.autograd.grad(score(layer(fixed.requires_grad_(), moving)), fixed, create_graph=True)
    with pytest.raises(NotImplementedError, match="torch.func"):
        torch.func.grad(lambda image: score(layer(image, moving)))(fixed)
