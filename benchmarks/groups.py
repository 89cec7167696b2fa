"""Mosaics, serial sections, a template and fused labels, beside multiview-stitcher and ANTsPy.

python -m benchmarks.groups [tiles] [scaling] [sections] [template] [labels] [--peers]
"""

import argparse
import csv
import itertools
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import torchmi
from benchmarks import ROOT, data_folder, interpreter
from benchmarks.record import Row, save
from torchmi.image import apply_matrix

BRAINS = 8


def table(name: str, file: str) -> tuple[Path, list[dict[str, str]]]:
    folder = data_folder(f"field/{name}")
    with (folder / file).open() as stream:
        return folder, list(csv.DictReader(stream))


def timed(call: Callable) -> tuple:
    """What a call returns, its seconds, and its processor seconds as a figure."""
    start = time.perf_counter(), time.process_time()
    return call(), time.perf_counter() - start[0], {"processor seconds": time.process_time() - start[1]}


def by_peer(tool: str, package: str, **job: list) -> tuple[dict, float, dict]:
    """The same of a tool in group_peers.py."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job, default=str))
        subprocess.run([interpreter(package), "-P", ROOT / "benchmarks/group_peers.py", tool, folder], check=True)
        with np.load(Path(folder, "found.npz")) as found:
            return dict(found), float(found["seconds"]), {"processor seconds": float(found["cpu"])}


def placed(
    case: str, files: list[Path], stage: np.ndarray, truth: np.ndarray, trusted: np.ndarray, peers: bool
) -> list[Row]:
    torchmi.stitch(files[:3], stage[:3])
    group, *times = timed(lambda: torchmi.stitch(files, stage))
    answers = {"torchmi": ([-each.matrix[:2, 2] for each in group.results], *times)}
    if peers:
        found, *times = by_peer("multiview-stitcher", "multiview_stitcher", files=files, positions=stage.tolist())
        answers["multiview-stitcher"] = found["positions"], *times
    rows = []
    for tool, (positions, seconds, figures) in answers.items():
        gaps = (positions - truth)[trusted]
        errors = np.linalg.norm(gaps - np.median(gaps, 0), axis=1)
        figures |= {"tiles": len(errors), "within 2 pixels": int((errors < 2).sum()), "worst": errors.max()}
        rows.append(Row(tool, case, seconds, np.median(errors), figures=figures))
    return rows


def tiles(peers: bool) -> None:
    for name in "tiles-brain", "tiles-phase", "tiles-dendrite":
        folder, listed = table(name, "tiles.csv")
        numbers = np.array([[row[key] for key in ("stage_x", "stage_y", "x", "y", "trusted")] for row in listed], float)
        files = [folder / row["file"] for row in listed]
        rows = placed(name, files, numbers[:, :2], numbers[:, 2:4], numbers[:, 4] > 0, peers)
        method = "Reading and placing all tiles, without blending. The error is the median over the trusted ones."
        save("groups", name, rows, method, unit="pixels")


def scaling(peers: bool) -> None:
    for shape in (10, 10), (25, 40):
        rng, stage = np.random.default_rng(0), np.indices(shape).reshape(2, -1).T[:, ::-1] * 108.0
        scene = ndimage.gaussian_filter(rng.normal(size=108 * np.array(shape) + 40), 1.5)
        truth = stage.astype(int) + rng.integers(0, 7, stage.shape)
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{index}.png") for index in range(len(stage))]
            for file, (x, y) in zip(files, truth, strict=True):
                tile = 128 + 150 * scene[y : y + 128, x : x + 128] + rng.normal(0, 4, (128, 128))
                torchmi.save(tile.clip(0, 255).astype(np.uint8), file)
            rows = placed("", files, stage, truth, np.ones(len(files), bool), peers)
        method = "Made-up noisy tiles of 128² that overlap by 20 pixels, from a stage that errs by up to 3."
        save("groups", f"{len(stage)} tiles", rows, method, unit="pixels")


def ruined(pixels: np.ndarray, how: str) -> np.ndarray:
    """A blank section, or one whose right half has come loose."""
    pixels, half = pixels.copy(), pixels.shape[1] // 2
    loose = ndimage.shift(ndimage.rotate(pixels[:, half:], 6, reshape=False, cval=255), (10, 20), cval=255)
    pixels[:, half:] = loose
    return pixels if how == "torn" else np.full_like(pixels, 255)


def section_errors(
    poses: list[np.ndarray], listed: list[dict], images: list[torchmi.Image], kept: list[int]
) -> np.ndarray:
    found, true = [], []
    for index in kept:
        points = np.array(list(itertools.product([0.3, 0.5, 0.7], repeat=2))) * images[index].shape[::-1]
        reference = np.array([[listed[index][f"m{i}{j}"] for j in range(3)] for i in range(3)], float)
        found.append(apply_matrix(np.linalg.inv(poses[index]), points))
        true.append(apply_matrix(np.linalg.inv(reference), points))
    ones, true = np.insert(np.vstack(found), 2, 1, axis=1), np.vstack(true)
    return np.linalg.norm(ones @ np.linalg.lstsq(ones, true)[0] - true, axis=1).reshape(-1, 9).mean(1)


def sections(_: bool) -> None:
    for name, kind in ("sections-em", "rigid"), ("sections-brain", "affine"):
        folder, listed = table(name, "sections.csv")
        whole, rows = [torchmi.load(folder / row["file"]) for row in listed], []
        for tool, damage in ("torchmi", {}), ("torchmi, two ruined", {5: "torn", 12: "blank"}):
            images = [
                each.with_data(ruined(np.array(each), damage[index])) if index in damage else each
                for index, each in enumerate(whole)
            ]
            group, seconds, _ = timed(lambda: torchmi.align_sections(images, kind))  # noqa: B023
            kept = [index for index in range(len(images)) if index not in damage]
            errors = section_errors([each.matrix for each in group.results], listed, images, kept)
            doubtful = sum(each.status != "ok" for each in group.results)
            rows.append(
                Row(tool, name, seconds, np.median(errors), figures={"worst": errors.max(), "doubtful": doubtful})
            )
        links = [torchmi.register(*pair, kind).matrix for pair in itertools.pairwise(whole)]
        chain = list(itertools.accumulate(links, lambda pose, link: link @ pose, initial=np.eye(3)))
        errors = section_errors(chain, listed, whole, list(range(len(whole))))
        rows.append(Row("each to the one before", name, error=np.median(errors), figures={"worst": errors.max()}))
        method = (
            f"The median distance of a section from its authors' alignment, after one affine for the stack; {kind}. "
            "One ruined section is torn and one is blank, and the others are scored."
        )
        save("groups", name, rows, method, unit="pixels", baselines=["each to the one before"])


def brains() -> tuple[list[Path], list[Path], Callable]:
    folder, listed = table("brain-2mm", "pairs.csv")
    scored = np.loadtxt(folder / "scored_labels.txt", int)

    def dice(first: np.ndarray, second: np.ndarray) -> float:
        both, *own = (
            np.bincount(each.ravel(), minlength=scored.max() + 1)[scored]
            for each in (first[first == second], first, second)
        )
        return float(np.mean(2 * both / np.maximum(sum(own), 1)))

    scans, labels = ([folder / row[key] for row in listed[:BRAINS]] for key in ("fixed", "fixed_labels"))
    return scans, labels, dice


def template(peers: bool) -> None:
    scans, labels, dice = brains()
    torchmi.register(scans[0], scans[1], "velocity", samples=20_000)
    group, seconds, figures = timed(lambda: torchmi.build_template(scans))
    carried = [
        np.array(torchmi.apply(*each, labels=True)).astype(int) for each in zip(group.results, labels, strict=True)
    ]
    voxels, bends = np.array(group.image), []
    points = group.image.grid.to_world(np.argwhere(voxels > 0.2 * np.percentile(voxels, 99)))
    for result in group.results:
        sent = np.insert(torchmi.apply_to_points(result, points, points_in="fixed"), 3, 1, axis=1)
        bends.append(sent @ np.linalg.lstsq(sent, points)[0] - points)
    answers = {
        "torchmi": (
            carried,
            seconds,
            figures | {"mm from the mean shape": np.linalg.norm(np.mean(bends, 0), axis=1).mean()},
        )
    }
    if peers:
        found, *times = by_peer("ants", "ants", files=scans, labels=labels)
        answers["ants"] = found["labels"], *times
    rows = [
        Row(
            tool,
            seconds=seconds,
            dice=np.mean([dice(*pair) for pair in itertools.combinations(maps, 2)]),
            figures=figures,
        )
        for tool, (maps, seconds, figures) in answers.items()
    ]
    save("groups", "template", rows, f"{BRAINS} brains at 2 mm. Dice is the mean between their labels on the template.")


def labels(_: bool) -> None:
    scans, maps, dice = brains()
    rows = []
    for index in 0, 1:
        atlases = (each[:index] + each[index + 1 :] for each in (scans, maps))
        fused, seconds, _ = timed(lambda: torchmi.fuse_labels(scans[index], *atlases))  # noqa: B023
        own = np.array(torchmi.load(maps[index])).astype(int)
        rows.append(Row("torchmi", scans[index].name, seconds, dice=dice(np.array(fused).astype(int), own)))
    save("groups", "fused labels", rows, f"Two brains at 2 mm, each labelled from {BRAINS - 1} others.")


if __name__ == "__main__":
    suites = {each.__name__: each for each in (tiles, scaling, sections, template, labels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--peers", action="store_true")
    arguments = parser.parse_args()
    for suite in arguments.suites:
        suites[suite](arguments.peers)
