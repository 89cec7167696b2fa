"""The preset `train-hippocampus-labels` beside MONAI's VoxelMorph, which gets the same pairs, losses and CPU time.

python -m benchmarks.supervised [--optimizer muon] [--learning-rate 0.004]
"""

import argparse
import time

import numpy as np
import torch
from lightning.pytorch import Callback

import torchmi
from benchmarks import ROOT, data_folder, hippocampus
from benchmarks.record import Row, save
from torchmi.cli.presets import find_config
from torchmi.cli.training import parse

METHOD = (
    "Both train on one thread with the labels of 150 subjects, and are scored without labels on the last 30 crops, "
    "each with the next. VoxelMorph has MONAI's default U-Net and integrates at half resolution. Its optimizer is {}."
)
VOXELMORPH = "{class_path: monai.networks.nets.VoxelMorph, init_args: {half_res: true}}"


class Budget(Callback):
    """Ends training after so many CPU seconds, by which the learning rate has fallen as it does in the preset."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.start = seconds, time.process_time()

    def on_train_batch_start(self, trainer, module, *_) -> None:
        left = 1 - (time.process_time() - self.start) / self.seconds
        trainer.should_stop = left <= 0
        for group in trainer.optimizers[0].param_groups:
            group["lr"] *= min(1, max(0, 2 * left))


def measure(tool: str, flags: list[str], budget: float | None = None) -> tuple[list[Row], float]:
    """The held-out pairs' rows, and the CPU seconds of training."""
    data = data_folder("hippocampus")
    command = parse(
        [
            f"--config={find_config('train-hippocampus-labels', training=True)}",
            *(f"--data.{part}={data / part}" for part in ("images", "labels")),
            f"--trainer.default_root_dir={ROOT / 'runs' / 'supervised'}",
            "--trainer.enable_progress_bar=false",
            *flags,
        ]
    )
    trainer, start = command.trainer, time.process_time()
    if budget:
        trainer.callbacks.append(Budget(budget))
        # torchmi's network chooses this layout itself. It saves VoxelMorph a quarter of its time.
        command.model.to(memory_format=torch.channels_last_3d)
    trainer.fit(command.model, datamodule=command.datamodule)
    seconds = time.process_time() - start
    validation = trainer.validate(command.model, datamodule=command.datamodule, verbose=False)[0]["val/dice"]
    figures = {"validation Dice": validation, "training, CPU min": seconds / 60, "steps": trainer.global_step}
    rows = []
    for case in hippocampus.SUITES["hippocampus"].cases(0, None):
        result = torchmi.register(case.fixed, case.moving, model=command.model.network)
        score = case.judge.score(np.asarray(torchmi.apply_to_points(result, case.judge.points, points_in="fixed")))
        rows.append(Row(tool, case.name, dice=score["dice"], figures=score["figures"] | figures))
    return rows, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--optimizer", choices=["muon", "adam"], default="muon", help="VoxelMorph's")
    parser.add_argument("--learning-rate", type=float, default=4e-3, help="VoxelMorph's")
    options = parser.parse_args()
    torch.set_num_threads(1)
    method = METHOD.format(f"{options.optimizer.title()} at a peak rate of {options.learning_rate}")
    rows, seconds = measure("torchmi", [])
    save("supervised", "hippocampus", rows, method)
    flags = [f"--model.optimizer={options.optimizer}", f"--model.learning_rate={options.learning_rate}"]
    flags += [f"--model.network={VOXELMORPH}", "--trainer.max_epochs=1000"]
    save("supervised", "hippocampus", measure("MONAI VoxelMorph", flags, seconds)[0], method)


if __name__ == "__main__":
    main()
