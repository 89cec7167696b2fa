"""Real pairs from many fields, scored by the landmarks and labels that come with them.

The error is the mean distance over a pair's landmarks. An affine result is solved within 3 pixels of what the best
affine transform through the landmarks leaves, and any other matrix within 3 pixels. Dice is the mean over the labels,
which no tool sees, and folded voxels are counted among the labelled ones. The defaults were developed with these pairs
in view.

    python -m benchmarks.field [--suite NAME ...] [--tool NAME[:N] ...] [--first N]
"""

import csv
from dataclasses import replace
from functools import partial
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine

from benchmarks import compare, data_folder
from benchmarks.cases import CACHE, Case, Suite, middle, nifti, random_pose
from benchmarks.scoring import Labels, Landmarks

SOLVED_PIXELS = 3.0
SOLVED_PET_MM = 5.0


def _pairs(name: str) -> list[dict[str, Any]]:
    folder = data_folder(f"field/{name}")
    with (folder / "pairs.csv").open(encoding="utf-8-sig", newline="") as table:
        rows = csv.DictReader(table)
        return [{key: float(cell) if "stage" in key else folder / cell for key, cell in row.items()} for row in rows]


def _annotated(name: str, transform: str, seed: int, first: int | None) -> list[Case]:
    cases = []
    for pair in _pairs(name)[:first]:
        if "landmarks" in pair:
            columns = np.loadtxt(pair["landmarks"], delimiter=",", skiprows=1)
            title, judge = pair["landmarks"].stem.removesuffix("_landmarks"), Landmarks(*np.split(columns, 2, axis=1))
            if transform == "affine":
                judge = replace(judge, limit=judge.best_affine_error() + SOLVED_PIXELS)
            elif transform != "bspline":
                judge = replace(judge, limit=SOLVED_PIXELS)
        else:
            chosen = pair["fixed"].with_name("scored_labels.txt")
            scored = tuple(map(int, chosen.read_text().split())) if chosen.exists() else None
            title = " ".join(pair[role].name.split(".")[0].removesuffix("_image") for role in ("fixed", "moving"))
            judge = Labels(pair["fixed_labels"], pair["moving_labels"], scored)
        stage = [[1, 0, pair.get("stage_dx")], [0, 1, pair.get("stage_dy")], [0, 0, 1]]
        options = {"initial": stage} if "stage_dx" in pair else {}
        cases.append(Case(title, pair["fixed"], pair["moving"], transform, judge, options))
    return cases


def _pet_with_wrong_headers(seed: int, first: int | None) -> list[Case]:
    rng, cases = np.random.default_rng(seed), []
    CACHE.mkdir(parents=True, exist_ok=True)
    for pair in [pair for pair in _pairs("pet-ct") if "PET" in pair["moving"].name][:first]:
        scan, tumour = nibabel.load(pair["moving"]), nibabel.load(pair["fixed_labels"])
        offset, title = random_pose(rng, middle(scan), (3, 10), (5, 20)), f"{seed}-{pair['fixed'].parent.name}"
        path = CACHE.resolve() / f"pet-ct-{title}.nii"
        nifti(scan.dataobj, offset @ scan.affine).to_filename(path)
        points = apply_affine(tumour.affine, np.argwhere(np.asarray(tumour.dataobj))[::20])
        judge = Landmarks(points, apply_affine(offset, points), SOLVED_PET_MM)
        cases.append(Case(title, pair["fixed"], path, "rigid", judge))
    return cases


def _suite(folder: str, transform: str, what: str, unit: str = "mm", peers: bool = True) -> Suite:
    kind = "Deformable" if transform == "bspline" else transform.capitalize()
    return Suite(partial(_annotated, folder, transform), f"{kind}: {what}.", unit, peers)


SUITES = {
    "retina": _suite("retina", "affine", "fundus photographs and angiograms", "px"),
    "remote": _suite("remote-sensing", "affine", "optical and radar, depth, map, night or other-season views", "px"),
    "infrared": _suite("infrared", "affine", "visible light and thermal or near infrared", "px"),
    "histology": _suite("histology", "affine", "neighbouring lung sections in five stains", "px"),
    "pet-ct": Suite(
        _pet_with_wrong_headers,
        "Rigid: CT and PET of sarcomas from hybrid scanners, with the PET's header wrong by 3 to 10° and 5 to 20 mm. "
        "The error is over the tumour, and solved is under 5 mm.",
    ),
    "collagen": _suite("shg", "affine", "second harmonics against H&E", "px", False),
    "turned": _suite("srif", "similarity", "five other kinds of view against optical ones, turned far", "px", False),
    "photos": _suite("oxford", "projective", "changes of viewpoint, zoom, blur and light", "px", False),
    "road": _suite("road-thermal", "projective", "streets in visible and thermal light", "px", False),
    "drone": _suite("drone-bands", "projective", "the lenses of a multispectral camera", "px", False),
    "tiles-brain": _suite("tiles-brain", "translation", "10% overlap and vignetting, from the stage", "px", False),
    "tiles-phase": _suite(
        "tiles-phase", "translation", "6% overlap of a nearly bare dish, from the stage", "px", False
    ),
    "tiles-dendrite": _suite("tiles-dendrite", "translation", "6% overlap of a metal, from the stage", "px", False),
    "tiles-zircon": _suite("tiles-zircon", "translation", "5 to 35% overlap, scale bars, and no stage", "px", False),
    "brain-affine": _suite("brain-2mm", "affine", "stripped T1 brains of different people, at 2 mm"),
    "histology-bent": _suite("histology", "bspline", "the sections of `histology`", "px"),
    "lung": _suite("lung", "bspline", "a chest CT and its follow-up"),
    "brain": _suite("brain-2mm", "bspline", "the brains of `brain-affine`"),
    "brain-1mm": _suite("brain-1mm", "bspline", "three of those brains at 1 mm"),
    "mouse": _suite("mouse", "bspline", "brains of different mice"),
    "abdomen": _suite("abdomen", "bspline", "T2 scans of different people, with four organs"),
    "heart": _suite("heart", "bspline", "end diastole and end systole"),
}

if __name__ == "__main__":
    compare.main("field", __doc__, SUITES, ["torchmi", "elastix", "greedy", "greedy-ncc", "ants"])
