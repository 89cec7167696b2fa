"""Score trained networks on data that they have not seen. docs/training.md has the commands that train them.

python -m benchmarks.networks hippocampus CHECKPOINT [CHECKPOINT ...] [--refine] [--syn PAIRS]
python -m benchmarks.networks write-slices FOLDER
python -m benchmarks.networks slices CHECKPOINT
"""

import argparse
import time
from pathlib import Path

import nibabel
import numpy as np
import torch
from scipy import ndimage

import torchmi
from benchmarks import DATA, freeform, hippocampus
from torchmi.learn import load_network

BRAINWEB = DATA / "brainweb"
# Axial slices. No training slice lies within 3 mm of a held-out one.
HELD_OUT = [*range(45, 55), *range(80, 90), *range(115, 125)]
TRAINING = [z for z in range(15, 150) if min(abs(z - other) for other in HELD_OUT) > 3]
MOVES_PER_SLICE = 3


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def score_hippocampus(checkpoints: list[Path], refine: bool, syn_pairs: int) -> None:
    print("| checkpoint | contrast | mean Dice | folded voxels | median time |\n" + "| --- " * 5 + "|")
    settings = {"same": hippocampus.held_out_pairs(False), "cross": hippocampus.held_out_pairs(True)}
    medians = []
    for checkpoint in checkpoints:
        network = load_network(checkpoint)
        for contrast, pairs in settings.items():
            rows = []
            for pair in pairs:
                result, seconds = timed(register_and_warp, pair, network, refine)
                folded = torchmi.folded_share(result.transform, pair.fixed.grid).item()
                rows.append((hippocampus.mean_dice(pair, result.transform), folded, seconds))
            dice, folded, _ = np.mean(rows, 0)
            medians.append(np.median(rows, 0)[-1])
            print(f"| {checkpoint} | {contrast} | {dice:.3f} | {folded:.4%} | {medians[-1]:.3f} s |")
    if syn_pairs:
        syn = np.median([freeform.syn(pair)[-1] for pair in settings["same"][:syn_pairs]])
        print(f"\nANTs SyN takes {syn:.2f} s a pair, {syn / medians[0]:.1f} times as long as the first row.")


def register_and_warp(pair: hippocampus.Pair, network: torch.nn.Module, refine: bool) -> torchmi.Result:
    """SyN's time includes its warped image, so ours does too."""
    result = torchmi.register(pair.fixed, pair.moving, model=network, refine=refine)
    assert result.warped.shape == pair.fixed.shape
    return result


def brainweb() -> list[np.ndarray]:
    return [nibabel.load(BRAINWEB / f"{name}.nii.gz").get_fdata(dtype=np.float32) for name in ("T1", "PD")]


def write_slices(folder: Path) -> None:
    """The training slices, and their table. Each slab of five counts as a subject."""
    volumes, rows = brainweb(), ["fixed,moving,subject"]
    for z in TRAINING:
        for name, volume in zip(("T1", "PD"), volumes, strict=True):
            torchmi.save(volume[..., z], folder / f"{name}-{z:03}.nii")
        rows.append(f"T1-{z:03}.nii,PD-{z:03}.nii,slab-{z // 5}")
    (folder / "pairs.csv").write_text("\n".join(rows) + "\n")


def score_slices(checkpoint: Path, seed: int) -> None:
    """The error of a pair is the mean distance from the true position, over the pixels of the head."""
    network, (t1, pd), random = load_network(checkpoint), brainweb(), np.random.default_rng(seed)
    errors: dict[str, list[float]] = {"unregistered": [], "network": [], "network, refined": []}
    for z in HELD_OUT * MOVES_PER_SLICE:
        fixed, angle = t1[..., z], np.radians(random.uniform(-15, 15))
        truth, centre = np.eye(3), (np.array(fixed.shape) - 1) / 2
        truth[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        truth[:2, 2] = centre + random.uniform(-10, 10, 2) - truth[:2, :2] @ centre
        moving = ndimage.affine_transform(pd[..., z], np.linalg.inv(truth), order=3)
        head = np.argwhere(ndimage.binary_fill_holes(fixed > 0.1 * fixed.max()))
        found = [torchmi.register(fixed, moving, model=network, refine=refine).matrix for refine in (False, True)]
        for values, matrix in zip(errors.values(), [np.eye(3), *found], strict=True):
            wrong = matrix - truth
            values.append(np.linalg.norm(head @ wrong[:2, :2].T + wrong[:2, 2], axis=1).mean())
    print("| error in pixels | median | 90th percentile | worst |\n" + "| --- " * 4 + "|")
    for name, values in errors.items():
        print(f"| {name} | " + " | ".join(f"{v:.3f}" for v in np.percentile(values, [50, 90, 100])) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["hippocampus", "write-slices", "slices"])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--refine", action="store_true", help="refine the hippocampus predictions")
    parser.add_argument("--syn", type=int, default=0, metavar="PAIRS", help="time ANTs SyN on so many pairs")
    parser.add_argument("--seed", type=int, default=0, help="of the slices' moves")
    options = parser.parse_args()
    if options.part == "hippocampus":
        score_hippocampus(options.paths, options.refine, options.syn)
    elif options.part == "write-slices":
        write_slices(options.paths[0])
    else:
        score_slices(options.paths[0], options.seed)
