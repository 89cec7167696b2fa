"""Xu, Wan and Bian, section VI: the smoothness of the continuous model, and its success rates."""

import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage

import torchmi
from benchmarks.papers import common, maes
from benchmarks.papers.common import table, verdict

MODELS = "linear", "pv", "continuous"
COLUMNS = tuple(itertools.product(("powell", "nelder-mead"), (256, 128)))
# Per cent, by the least starting distance in millimetres and the model, in the order of `COLUMNS`.
TABLE_I = {
    0: {"linear": (95, 90, 80, 70), "pv": (100, 100, 90, 60), "continuous": (100,) * 4},
    10: {"linear": (95, 90, 85, 35), "pv": (100, 95, 75, 30), "continuous": (100,) * 4},
    20: {"linear": (90, 80, 50, 15), "pv": (95, 85, 70, 35), "continuous": (100,) * 4},
}
_PER_PIXEL = 20


def slices(size: int) -> list[torchmi.Image]:
    """Slice 11 of RIRE's T1, and T2 resampled onto it by the markers' matrix, with `size` pixels a side."""
    fixed, moving, truth = next(maes.pairs())
    to_moving = np.linalg.inv(moving.affine) @ truth @ fixed.affine
    points = np.insert(np.indices(fixed.shape[:2]), 2, 11, 0)
    points = np.einsum("ij,j...->i...", to_moving[:3], np.insert(points, 3, 1, 0))
    planes = np.asarray(fixed)[..., 11], ndimage.map_coordinates(np.asarray(moving, np.float32), points)
    factor = 256 // size
    affine = np.diag([*fixed.grid.spacing[:2] * factor, 1])
    return [torchmi.Image(plane[::factor, ::factor].astype(np.float32), affine) for plane in planes]


def kinkiness(trace: list[float]) -> float:
    """The mean bend of a trace at whole pixels over that just beside them; near 1 if it has no kinks."""
    bends = np.abs(np.diff(trace, 2))
    phases = np.arange(1, len(trace) - 1) % _PER_PIXEL
    beside = np.isin(np.minimum(phases, _PER_PIXEL - phases), (1, 2, 3))
    return float(bends[phases == 0].mean() / bends[beside].mean())


def traces(size: int = 128, reach: int = 6) -> dict:
    """Figs. 7 and 9: a shift along x and along y, with samples on the grid."""
    images = slices(size)
    pixels = np.linspace(-reach, reach, 2 * reach * _PER_PIXEL + 1)
    found: dict = {"pixels": pixels.tolist()}
    # A row of samples that leaves the overlap makes any trace jump, which periodic images are spared.
    inner = np.pad(np.ones((size - 2 * reach - 4,) * 2, bool), reach + 2)
    for name in (*MODELS, "gpv3"):
        criterion = torchmi.Criterion(
            *images, torchmi.Translation(2), fixed_mask=inner, histogram=name, bins=32, step=1
        )
        found[name] = [maes.bits(criterion, axis, pixels * images[0].grid.spacing[axis]) for axis in (0, 1)]
    return found


def success(
    trials: int = 20, large_trials: int = 4, columns: tuple = COLUMNS, models: tuple[str, ...] = MODELS
) -> dict:
    """Table I: the distances from the true shift in millimetres, by model, range and column."""
    images = {size: slices(size) for _, size in columns}

    def error(model: str, least: int, optimizer: str, size: int, number: int) -> float:
        rng, centre = np.random.default_rng([least, number]), images[size][0].grid.centre
        start = common.planar_pose(rng.uniform(-6, 6), rng.uniform(least, least + 10, 2), centre)
        options = {"initial": start, "search": "none", "levels": 1, "step": 1, "bins": 16}
        result = torchmi.register(*images[size], histogram=model, optimizer=optimizer, **options)
        return common.mean_distance(result.matrix, np.eye(3), centre[None])

    return {
        model: [
            [
                [error(model, least, *column, n) for n in range(trials if column[1] == 128 else large_trials)]
                for column in columns
            ]
            for least in TABLE_I
        ]
        for model in models
    }


EXPERIMENTS = traces, success


def section(results: dict, docs: Path) -> list[str]:
    return [
        "## Xu, Wan and Bian (2013)",
        "**The images differ:** we have no CT of RIRE's training set, so the pair is slice 11 of T1 and of "
        "T2, aligned by the markers; the 128×128 version keeps every other pixel. **So do three details.** "
        "The images are not periodic: only their overlap counts. Stripes cross their cells at evenly spread "
        "heights rather than in the middle, so one histogram is smooth along every axis. And rotations use "
        "the continuous model too, on the images as they are, where the paper resamples.",
        *_traces(results["traces"], docs),
        *_success(results["success"]),
    ]


def _traces(found: dict, docs: Path) -> list[str]:
    pixels = np.array(found["pixels"])
    figure, axes = common.panels(2)
    kinks = {name: [kinkiness(trace) for trace in found[name]] for name in (*MODELS, "gpv3")}
    for name in kinks:
        axes[0].plot(pixels, found[name][0], label=name)
        axes[1].plot((pixels[1:] + pixels[:-1]) / 2, np.diff(found[name][0]) * _PER_PIXEL, linewidth=1)
    axes[0].set(xlabel="shift along x (pixels)", ylabel="MI (bits)")
    axes[1].set(xlabel="shift along x (pixels)", ylabel="slope (bits per pixel)", xlim=(-3.5, 3.5))
    axes[0].legend(fontsize=7)
    paper = {"linear": "artefacts", "pv": "kinks", "continuous": "smooth", "gpv3": "smooth"}
    rows = [(name, paper[name], *(f"{ratio:.1f}" for ratio in ratios)) for name, ratios in kinks.items()]
    return [
        "### Figs. 7 and 9: kinks at whole pixels",
        common.shown(figure, docs, "xu-traces", "MI and its slope against a shift"),
        "128×128, 32 bins, `step=1`, and a mask that keeps the overlap constant. A kink is a jump in the "
        "slope. The table has the mean second difference at whole pixels over that just beside them, at 20 "
        "points a pixel; a curve without kinks gives about 1.",
        table(["histogram", "paper", "along x", "along y"], rows),
        f"That partial volume has kinks {verdict(min(kinks['pv']) > 5)}, and that the continuous model has "
        f"none {verdict(max(kinks['continuous']) < 2)}.",
    ]


def _success(found: dict) -> list[str]:
    rates = {
        model: np.array([[100 * np.mean(np.array(cell) <= 2) for cell in row] for row in errors])
        for model, errors in found.items()
    }
    rows = [
        (
            f"{least} to {least + 10}",
            model,
            *(f"{p} / {r:.0f}" for p, r in zip(paper, rates[model][row], strict=True)),
        )
        for row, (least, models) in enumerate(TABLE_I.items())
        for model, paper in models.items()
    ]
    others = [rates[model].mean() for model in MODELS[:2]]
    return [
        "### Table I: success rates",
        "Per cent of the starts, turned by up to 6°, that end within 2 mm: paper / ours. We make "
        f"{len(found['pv'][0][1])} at 128² and {len(found['pv'][0][0])} at 256²; the paper makes 20. One "
        "level, 16 bins, samples on the grid and no search for a start. The continuous model runs axis by "
        "axis.",
        table(["start (mm)", "histogram", *(f"{name}, {size}²" for name, size in COLUMNS)], rows),
        f"That the continuous model always succeeds {verdict(rates['continuous'].min() == 100)}. Overall, "
        f"linear interpolation succeeds in {others[0]:.0f}% (paper 73%) and partial volume in "
        f"{others[1]:.0f}% (78%). Our optimizers begin with steps of a whole pixel, which stride over many "
        "artefacts; the paper does not give its step sizes.",
    ]
