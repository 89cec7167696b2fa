"""Trained networks on subjects that they never saw, beside ANTs SyN on the same pairs. [Training](training.md) has the
commands that train them. The times include each tool's linear stage, if it has one.

    python -m benchmarks.networks {brain,hippocampus,slices} CHECKPOINT [--first N] [--no-peers] [--untimed]
    python -m benchmarks.networks write-slices FOLDER
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import torchmi
from benchmarks import data_folder, field, hippocampus
from benchmarks.cases import Case
from benchmarks.compare import Tool, measure
from benchmarks.record import Row, save
from torchmi.learn import load_network

# The brains that the shipped config reads, from the first by name.
TRAINING_BRAINS = 14
# Axial slices. No training slice lies within 3 mm of a held-out one.
HELD_OUT = [*range(45, 55), *range(80, 90), *range(115, 125)]
TRAINING = [z for z in range(15, 150) if min(abs(z - other) for other in HELD_OUT) > 3]
MOVES_PER_SLICE = 3


def brain_suites(first: int | None) -> Iterator[tuple[str, str, list[Case]]]:
    """Each pair of the `brain` suite in which neither subject was trained or validated on."""
    cases = field.SUITES["brain"].cases(0, None)
    unseen = sorted({case.fixed for case in cases})[TRAINING_BRAINS:]
    method = (
        f"Stripped T1 brains at 2 mm: the pairs of the last {len(unseen)} subjects. The network aligns affinely first."
    )
    yield "brain", method, [case for case in cases if case.fixed in unseen and case.moving in unseen][:first]


def hippocampus_suites(first: int | None) -> Iterator[tuple[str, str, list[Case]]]:
    """The held-out pairs, within and across contrasts."""
    for title, suite in hippocampus.SUITES.items():
        yield title, suite.method, suite.cases(0, first)


def compare(suites: Iterator[tuple[str, str, list[Case]]], checkpoint: Path, peers: bool, timed: bool) -> None:
    """The network alone and refined, and SyN, in turn on each pair."""
    with ExitStack() as stack:
        ours, *others = tools = [
            stack.enter_context(closing(Tool(name, 600))) for name in ["torchmi"] + ["ants"] * peers
        ]

        def predicted(case: Case, refine: bool) -> Row:
            asked = replace(case, options={"model": str(checkpoint.resolve()), "refine": refine})
            return replace(measure(asked, [ours], timed)[0], tool="torchmi, refined" if refine else "torchmi")

        for title, method, cases in suites:
            if timed:
                predicted(cases[0], True)  # Loads the network's code.
            rows = []
            for case in cases:
                rows += [predicted(case, False), predicted(case, True), *measure(case, others, timed)]
            save("networks", title, rows, method, versions={tool.name: tool.version for tool in tools})


def brainweb() -> list[np.ndarray]:
    folder = data_folder("brainweb")
    return [nibabel.load(folder / f"{name}.nii.gz").get_fdata(dtype=np.float32) for name in ("T1", "PD")]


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
    rows = []
    for index, z in enumerate(HELD_OUT * MOVES_PER_SLICE):
        fixed, angle = t1[..., z], np.radians(random.uniform(-15, 15))
        truth, centre = np.eye(3), (np.array(fixed.shape) - 1) / 2
        truth[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        truth[:2, 2] = centre + random.uniform(-10, 10, 2) - truth[:2, :2] @ centre
        moving = ndimage.affine_transform(pd[..., z], np.linalg.inv(truth), order=3)
        head = np.argwhere(ndimage.binary_fill_holes(fixed > 0.1 * fixed.max()))
        found = [torchmi.register(fixed, moving, model=network, refine=refine).matrix for refine in (False, True)]
        for tool, matrix in zip(("unregistered", "torchmi", "torchmi, refined"), [np.eye(3), *found], strict=True):
            wrong = matrix - truth
            rows.append(
                Row(tool, str(index), error=np.linalg.norm(head @ wrong[:2, :2].T + wrong[:2, 2], axis=1).mean())
            )
    method = "An affine network on 30 BrainWeb T1 and PD slices, each moved three times by up to 15° and 10 pixels."
    save("networks", "slices", rows, method, unit="px", baselines=["unregistered"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["brain", "hippocampus", "slices", "write-slices"])
    parser.add_argument("path", type=Path)
    parser.add_argument("--first", type=int, metavar="N", help="pairs of brain and hippocampus")
    parser.add_argument("--no-peers", action="store_true", help="leave out SyN, which TORCHMI_PYTHON_ANTS may run")
    parser.add_argument("--untimed", action="store_true", help="store no times, as on a busy machine")
    parser.add_argument("--seed", type=int, default=0, help="of the slices' moves")
    options = parser.parse_args()
    if options.part == "write-slices":
        write_slices(options.path)
    elif options.part == "slices":
        score_slices(options.path, options.seed)
    else:
        chosen = brain_suites if options.part == "brain" else hippocampus_suites
        compare(chosen(options.first), options.path, not options.no_peers, not options.untimed)
