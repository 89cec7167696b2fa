import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchmi import InputError, Rigid, load, register, warp
from torchmi.cli.main import main
from torchmi.cli.training import parse
from torchmi.learn import (
    AffineNetwork,
    Augmentation,
    PhantomDataModule,
    Preparation,
    RegistrationModule,
    load_network,
)

ROOT = Path(__file__).resolve().parents[2]
QUICKSTART = ["fit", "--config", str(ROOT / "configs/quickstart.yaml")]
SMALL = [*QUICKSTART, "--data.count=12", "--data.validation=4", "--trainer.enable_progress_bar=false"]
TINY = [*SMALL, "--data.pairs_per_epoch=8", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Lightning keeps its seed in the environment.
    monkeypatch.setattr(os, "environ", os.environ.copy())


def run(version=0):
    return Path(f"runs/quickstart/lightning_logs/version_{version}")


def checkpoint(version=0):
    return sorted(run(version).glob("checkpoints/*.ckpt"))[-1]


def logged(name, version=0):
    return [event.value for event in EventAccumulator(str(run(version))).Reload().Scalars(name)]


def assert_same_weights(first, second, tolerance):
    one, other = (load_network(checkpoint(version)).state_dict() for version in (first, second))
    assert one["matchers.0.head.weight"].abs().max() > 20 * tolerance
    torch.testing.assert_close(one, other, atol=tolerance, rtol=0)


def fit(network, data, **options):
    module = RegistrationModule(network, **options)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_progress_bar=False, accelerator="cpu")
    trainer.fit(module, datamodule=data)
    return module, trainer


@pytest.mark.slow
def test_held_out_dice_rises_and_the_checkpoint_registers(capsys):
    assert main([*SMALL, "--trainer.max_epochs=2", "--data.pairs_per_epoch=160"]) == 0
    assert str(checkpoint()) in capsys.readouterr().out
    assert logged("val/dice_before")[0] + 0.1 < logged("val/dice")[-1]
    assert logged("val/loss")[-1] < logged("val/loss")[0]
    assert logged("val/folded")[-1] < 0.001
    assert logged("train/diffusion")[-1] > 0 > logged("train/similarity")[-1]
    assert len(list(run().glob("overlays/*.png"))) == 2
    pair = [f"runs/quickstart/data/images/sub-00{name}.nii" for name in ("0_A", "1_B")]
    assert main(["register", *pair, "-o", "out", "--model", str(checkpoint())]) == 0
    expected = register(*pair, model=load_network(checkpoint())).warped
    np.testing.assert_allclose(load("out/warped.nii.gz"), expected, atol=1e-4)


@pytest.mark.slow
def test_the_held_out_error_of_a_rigid_network_falls():
    torch.manual_seed(0)
    network, moves = AffineNetwork(2, "rigid", (8, 16)), Augmentation(rotation=10, shift=4)
    data = PhantomDataModule("data", 10, pairing="paired", augmentation=moves, batch_size=4, pairs_per_epoch=400)
    PhantomDataModule("data", 14).prepare_data()

    def error(model):
        distances = []
        for subject, weights in enumerate([(3, -2, 2), (-3, 1, -2), (2, 3, 0), (-1, -3, 3)], start=10):
            fixed, moving = (load(f"data/images/sub-0{subject}_{contrast}.nii") for contrast in "AB")
            truth = Rigid(2, fixed.grid.centre, fixed.grid.radius).using(torch.tensor(weights).double())
            found = register(fixed, warp(moving, truth.inverse()), model=model).transform
            points = fixed.grid.points()[10:-10, 10:-10]
            distances.append((found(points) - truth(points)).norm(dim=-1).mean().item())
        return np.mean(distances)

    before = error(network)
    assert error(fit(network, data)[0]) < before / 2


@pytest.mark.slow
def test_a_resumed_run_ends_where_an_unbroken_one_does():
    keep_all = "--trainer.callbacks=[{class_path: ModelCheckpoint, init_args: {save_top_k: -1}}]"
    assert main([*TINY, keep_all]) == 0
    assert main([*TINY, "--ckpt_path", str(run() / "checkpoints/epoch=0-step=2.ckpt"), "--data.workers=1"]) == 0
    assert_same_weights(0, 1, 1e-7)


@pytest.mark.slow
def test_two_processes_match_one_on_the_same_global_batch():
    assert main(TINY) == 0
    shared = [*TINY, "--config", str(ROOT / "configs/train-ddp.yaml"), "--trainer.accelerator=cpu"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        [Path(sys.executable).with_name("torchmi"), *shared, "--data.batch_size=2"],
        env={**os.environ, **loopback, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "Starting with 2 processes" in done.stderr
    assert_same_weights(0, 1, 1e-5)
    for name in ("val/loss", "val/dice"):
        assert logged(name, 1) == pytest.approx(logged(name, 0), abs=1e-3)


class Shifts(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv2d(2, 2, 3, padding=1)

    def forward(self, fixed, moving):
        return self.layer(torch.cat([fixed, moving], 1))


def test_a_users_network_trains_and_loads_into_an_instance():
    network, data = Shifts(), PhantomDataModule("data", 4, validation=0, pairs_per_epoch=4, shape=(30, 32))
    start = network.layer.weight.clone()
    fit(network, data, similarity="mse", bending=0.1, optimizer="adam")[1].save_checkpoint("own.ckpt")
    with pytest.raises(InputError, match="'Shifts', is not one of torchmi's"):
        load_network("own.ckpt")
    loaded = load_network("own.ckpt", Shifts())
    assert torch.equal(loaded.layer.weight, network.layer.weight)
    assert not torch.equal(loaded.layer.weight, start)
    assert loaded.preparation == Preparation(1.0, (30, 32), grow=False)


def test_a_stored_checkpoint_of_format_1_predicts_what_it_did():
    state = torch.get_rng_state()
    network = load_network(ROOT / "tests/stored/checkpoint-1.ckpt")
    assert torch.equal(state, torch.get_rng_state())
    assert network.preparation == Preparation(1.0, (48, 48), "centres", grow=True)
    images = (torch.arange(2 * 12 * 12.0).reshape(2, 1, 1, 12, 12) * 0.37).sin().square()
    assert network(*images).weights[0, :, 2, 3].tolist() == pytest.approx([-0.43832, 0.2248], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2.*upgrade"),
        ({"network": "torch.nn.Identity"}, "not one of torchmi's"),
        ({"arguments": {"ndim": 3}}, "weights do not fit"),
        ({"arguments": Fraction(1, 2)}, "more than tensors"),
    ],
)
def test_unusable_checkpoints_are_refused(change, message):
    stored = torch.load(ROOT / "tests/stored/checkpoint-1.ckpt", weights_only=True)
    stored["torchmi"] |= change
    torch.save(stored, "changed.ckpt")
    with pytest.raises(InputError, match=message):
        load_network("changed.ckpt")


@pytest.mark.parametrize(
    "path", [*sorted(ROOT.glob("configs/train-[bhs]*.yaml")), ROOT / "tests/stored/training-1.yaml"]
)
def test_configs_parse(path):
    wanted = yaml.safe_load(path.read_text())["model"]["network"]["class_path"]
    assert wanted.endswith(type(parse(["--config", str(path)]).model.network).__name__)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "typo.yaml"], "difusion"),
        (["--config", "nested.yaml"], "rotaton"),
        (["--config", "newer.yaml"], "format 2"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--data=torchmi.learn.PairDataModule", "--data.images=empty"], "empty holds no images"),
        (["--model.network.ndim=3"], "scans are 2-D"),
        (["--model.diffusion=-1"], "diffusion must be 0 or more"),
        (["--ckpt_path", str(ROOT / "tests/stored/checkpoint-1.ckpt")], "the config asks for"),
    ],
)
def test_mistakes_are_named_before_training(arguments, message, capsys):
    Path("empty").mkdir()
    Path("typo.yaml").write_text("model: {difusion: 1}")
    Path("nested.yaml").write_text("data: {init_args: {augmentation: {rotaton: 1}}}")
    Path("newer.yaml").write_text("future: 1\nformat: 2")
    assert main([*TINY, *arguments]) == 2
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert "error: " in last_line and message in last_line
    assert not list(Path().rglob("*.ckpt"))
