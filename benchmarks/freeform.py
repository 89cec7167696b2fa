"""`register(..., transform="bspline")` beside ANTs SyN.

    python -m benchmarks.freeform [hippocampus] [head] [--pairs 30] [--no-peers]

"hippocampus" follows the protocol in hippocampus.py. "head" recovers a known deformation between BrainWeb's
1 mm T1 and PD volumes, without a peer. Every time includes the linear stage and the warped image.
"""

import argparse
import resource
import tempfile
import time

import numpy as np
import torch

import torchmi
from benchmarks import DATA, hippocampus

LPS = np.diag([-1.0, -1.0, 1.0])


def ours(pair: hippocampus.Pair) -> tuple[float, float, float]:
    """Dice, the share of folded voxels, and seconds."""
    start = time.perf_counter()
    result = torchmi.register(pair.fixed, pair.moving, "bspline")
    np.asarray(result.warped)
    seconds = time.perf_counter() - start
    folded = torchmi.folded_share(result.transform, pair.fixed.grid).item()
    return hippocampus.mean_dice(pair, result.transform), folded, seconds


def syn(pair: hippocampus.Pair) -> tuple[float, float, float]:
    """The same for ANTsPy's "SyN" with its defaults: an affine stage, then SyN, both with Mattes MI."""
    import ants

    def convert(image: torchmi.Image) -> "ants.ANTsImage":
        spacing, axes = image.grid.spacing, LPS @ image.affine[:3]
        return ants.from_numpy(np.asarray(image, np.float32), [*axes[:, 3]], [*spacing], axes[:, :3] / spacing)

    fixed, moving, _, labels = map(convert, pair)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        transforms = ants.registration(fixed, moving, "SyN", outprefix=f"{folder}/")["fwdtransforms"]
        seconds = time.perf_counter() - start
        warped = ants.apply_transforms(fixed, labels, transforms, "nearestNeighbor").numpy()
        folded = (ants.create_jacobian_determinant_image(fixed, transforms[0]).numpy() <= 0).mean()
    return hippocampus.label_dice(np.asarray(pair.fixed_labels), warped), folded, seconds


def score_hippocampus(count: int, peers: bool) -> None:
    print("| contrast | method | mean Dice | folded voxels | median time |\n" + "| --- " * 5 + "|")
    methods = {"torchmi": ours, **({"ANTs SyN": syn} if peers else {})}
    for contrast in ("same", "cross"):
        pairs = hippocampus.held_out_pairs(contrast == "cross")[:count]
        for name, method in methods.items():
            dice, folded, seconds = zip(*map(method, pairs), strict=True)
            figures = f"{np.mean(dice):.3f} | {np.mean(folded):.3%} | {np.median(seconds):.2f} s"
            print(f"| {contrast} | {name} | {figures} |", flush=True)
    print()


def score_head(seed: int) -> None:
    t1, pd = (torchmi.load(DATA / "brainweb" / f"{name}.nii.gz") for name in ("T1", "PD"))
    truth = torchmi.FreeForm(t1.grid, 35)
    truth = truth.using(6 * torch.randn(truth.weights.shape, generator=torch.Generator().manual_seed(seed)))
    fixed = torchmi.warp(t1, truth)
    sparse = (slice(None, None, 4),) * 3
    points = t1.grid.points()[sparse][fixed.data[sparse] > 0.1 * fixed.data.max()]
    torchmi.register(*(image.data[sparse] for image in (fixed, pd)), "bspline")  # loads the kernels

    print("| transform | mean error | 95th percentile | folded voxels | time |\n" + "| --- " * 5 + "|")
    for kind in ("affine", "bspline"):
        start = time.perf_counter()
        result = torchmi.register(fixed, pd, kind)
        np.asarray(result.warped)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        errors = (result.transform(points) - truth(points)).norm(dim=-1)
        folded = torchmi.folded_share(result.transform, fixed.grid).item() if kind == "bspline" else 0
        figures = f"{errors.mean():.2f} mm | {errors.quantile(0.95):.2f} mm | {folded:.3%} | {seconds:.1f} s"
        print(f"| {kind} | {figures} |")
    print(f"\nPeak memory of the process: {peak:.2f} GB (as Linux counts it).\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["head", "hippocampus"])
    parser.add_argument("--pairs", type=int, default=30)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--seed", type=int, default=0, help="of the head's deformation")
    options = parser.parse_args()
    parts = {
        "head": lambda: score_head(options.seed),
        "hippocampus": lambda: score_hippocampus(options.pairs, not options.no_peers),
    }
    for part in options.parts:
        parts[part]()
