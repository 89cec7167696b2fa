"""Labels, landmarks, own losses, channels, and other libraries' parts."""

import os
import signal
import threading
import time
from functools import partial
from types import SimpleNamespace

import lightning
import numpy as np
import PIL.Image
import pytest
import torch
from torch import nn
from torch.nn import functional

from torchmi import Image, InputError, load, register, save
from torchmi.cli.main import main
from torchmi.learn import PairDataModule, Preparation, RegistrationModule, VelocityNetwork, load_network
from torchmi.learn.catalogue import Files
from torchmi.learn.pairs import Library

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Shift(nn.Module):
    """One learned displacement for every pair."""

    def __init__(self, *start):
        super().__init__()
        self.vector = nn.Parameter(torch.tensor(start))

    def forward(self, fixed, moving):
        self.seen = fixed
        return self.vector.view(1, 2, 1, 1).expand(len(fixed), 2, *fixed.shape[2:])


class Blind(nn.Module):
    def forward(self, warped, fixed):
        return 0 * warped.sum()


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Pairs with voxels of 2 mm, whose labels and landmarks lie 2 voxels apart. The last pair has neither."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    random, affine = np.random.default_rng(0), np.diag([2.0, 2, 1])
    for side, offset in (("f", 0), ("m", 2)):
        labels = np.zeros((16, 16), np.uint8)
        labels[4 + offset : 12 + offset, 4:12] = 5
        save(Image(labels, affine), f"{side}-labels.nii")
        (tmp_path / f"{side}.csv").write_text(f"x,y\n{10 + 2 * offset},10\n{16 + 2 * offset},20\n")
        for index in range(3):
            save(Image(random.random((16, 16)), affine), f"{side}{index}.nii")
    rows = [f"f{i}.nii,m{i}.nii" + ",f-labels.nii,m-labels.nii,f.csv,m.csv" * (i < 2) for i in range(3)]
    header = "fixed,moving,fixed_labels,moving_labels,fixed_landmarks,moving_landmarks"
    (tmp_path / "pairs.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "pairs.csv"


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(max_epochs=1, accelerator="cpu", num_sanity_val_steps=0, **quiet, **options)


@pytest.mark.parametrize("mode", ["P", "RGB"])
def test_labels_are_a_palettes_indices_or_a_pictures_greys(tmp_path, mode):
    labels = (np.arange(256).reshape(16, 16) // 90).astype(np.uint8)
    picture = PIL.Image.fromarray(labels)
    picture.save(tmp_path / "scan.png")
    if mode == "P":
        picture.putpalette([0, 0, 0, 255, 0, 0, 0, 0, 255])
    picture.convert(mode).save(tmp_path / "labels.png")
    files, library = Files(tmp_path / "scan.png", labels=tmp_path / "labels.png"), Library(1, 0, False)
    assert torch.equal(library.labels(files, library[files][0])[0], load(files.image).data.int())


def to_two(batch, transform):
    assert batch["warped"].shape == batch["fixed_labels"].shape
    return (transform(torch.zeros(1, 2)) - torch.tensor([2.0, 0])).square().mean()


@pytest.mark.slow
@pytest.mark.parametrize("supervision", [{"dice": 1}, {"landmarks": 1}, {"losses": [to_two]}])
def test_supervision_alone_finds_the_shift_among_pairs_without_it(table, supervision):
    data = PairDataModule(table, validation=0, batch_size=2, pairs_per_epoch=80)
    data.setup()
    module = RegistrationModule(Shift(0.3, 0.6), Blind(), learning_rate=0.3, optimizer="adam", **supervision)
    trainer().fit(module, datamodule=data)
    np.testing.assert_allclose(module.network.vector.detach(), [2, 0], atol=0.25)


def test_validation_logs_the_scores_in_millimetres(table):
    table.write_text(table.read_text() + ",f-labels.nii,m-labels.nii,f.csv,m.csv")
    module = RegistrationModule(Shift(1.0, 0.0), "mse", dice=1, landmarks=1)
    (found,) = trainer().validate(module, datamodule=PairDataModule(table, validation=1), verbose=False)
    expected = {"dice_before": 6 / 8, "dice": 7 / 8, "dice_loss": 1 / 8, "hd95": 2, "sdlogj": 0}
    expected |= {"tre_before": 4, "tre": 2, "landmark_loss": 2}
    assert {name: found[f"val/{name}"] for name in expected} == pytest.approx(expected, abs=1e-5)


def test_supervision_that_cannot_work_is_named(table):
    with pytest.raises(InputError, match=r"model\.dice needs labels"):
        trainer().fit(RegistrationModule(Shift(0.0, 0.0), dice=1), datamodule=PairDataModule("f*.nii", validation=0))
    with pytest.raises(InputError, match=r"loss\(batch, transform\)"):
        RegistrationModule(Shift(0.0, 0.0), losses=[lambda batch: 0])
    table.with_name("m.csv").write_text("x,y\n1,1\n")
    with pytest.raises(InputError, match="row by row"):
        trainer().fit(RegistrationModule(Shift(0.0, 0.0), landmarks=1), datamodule=PairDataModule(table, validation=0))


def test_channels_reach_the_network_in_training_and_in_use(table):
    table.write_text("fixed,moving,fixed_2,moving_2\nf0.nii,m0.nii,f1.nii,m1.nii")
    network, fixed, moving = Shift(0.0, 0.0), ["f0.nii", "f1.nii"], ["m0.nii", "m1.nii"]
    with pytest.warns(UserWarning, match="only the first"):
        register(fixed, moving, model=network)
    trainer().fit(RegistrationModule(network), datamodule=PairDataModule(table, validation=0, pairs_per_epoch=1))
    trained = network.seen
    register(fixed, moving, model=network)
    assert trained.shape == (1, 2, 16, 16) and not torch.equal(*trained[0]) and torch.equal(network.seen, trained)
    with pytest.raises(InputError, match="takes 2 channels, but the fixed image has 1"):
        register(fixed[0], moving[0], model=network)


def test_a_network_like_monais_needs_no_wrapper():
    class UNet(nn.Module):
        def forward(self, moving, fixed):
            skipped = moving + 0 * functional.interpolate(functional.avg_pool2d(fixed, 16), scale_factor=16)
            return moving, torch.cat([skipped, fixed], 1)

    fixed, moving = torch.rand(2, 1, 1, 21, 18)
    assert torch.equal(RegistrationModule(UNet())(fixed, moving).weights, torch.cat([moving, fixed], 1))


def test_monais_network_and_loss_train_and_warp_as_they_do_there(table):
    monai = pytest.importorskip("monai", reason="needs MONAI, of the bench extra")
    network = monai.networks.nets.VoxelMorph(spatial_dims=2)
    module = RegistrationModule(network, monai.losses.LocalNormalizedCrossCorrelationLoss(2))
    trainer().fit(module, datamodule=PairDataModule(table, validation=0, shape=(15, 13), pairs_per_epoch=2))
    fixed, moving = torch.rand(2, 1, 1, 16, 16)
    warped = module._terms({"fixed": fixed, "moving": moving})[2]
    torch.testing.assert_close(warped[..., 2:-2, 2:-2], network(moving, fixed)[0][..., 2:-2, 2:-2])


@pytest.mark.slow
def test_numpy_settings_are_stored_and_the_preparation_survives(table, monkeypatch):
    def module():
        return RegistrationModule(VelocityNetwork(2, np.array([4]), np.int64(1)), "mse", learning_rate=np.float32(0.01))

    data = PairDataModule(table, spacing=np.float32(4), shape=np.array([8, 8]), align="headers", pairs_per_epoch=2)
    (fitting := trainer()).fit(trained := module(), datamodule=data)
    path, expected = fitting.checkpoint_callback.best_model_path, Preparation(4.0, (8, 8), "headers", grow=True)
    for network, checkpoint in ((load_network(path), None), (module().network, path)):
        data = PairDataModule(table)
        trainer().validate(RegistrationModule(network), datamodule=data, ckpt_path=checkpoint, verbose=False)
        assert network.preparation == expected and data.splits["validation"][0]["fixed"].shape == (1, 8, 8)
    # As Lightning brings the weights back from forked and spawned processes.
    torch.save(trained.state_dict(), "weights.pt")
    (parent := module()).load_state_dict(torch.load("weights.pt", weights_only=True))
    assert parent.preparation == expected
    monkeypatch.setattr(torch, "__version__", "2.5.1+cpu")
    with pytest.warns(UserWarning, match="CVE-2025-32434"):
        load_network(path)


@pytest.mark.slow
def test_ctrl_c_ends_fit_with_130_even_while_a_thread_is_woken(table, monkeypatch, request):
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    condition = threading.Condition()
    condition._waiters.append(SimpleNamespace(release=partial(signal.raise_signal, signal.SIGINT)))

    def interrupt(*_):
        with condition:
            condition.notify()
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("the interrupt was lost")

    monkeypatch.setattr(RegistrationModule, "training_step", interrupt)
    flags = ["--data.count=4", "--data.validation=0", "--trainer.accelerator=cpu", "--trainer.logger=false"]
    assert main(["fit", "--config=quickstart", *flags]) == 130
    assert not condition._waiters and signal.getsignal(signal.SIGINT) is signal.default_int_handler
