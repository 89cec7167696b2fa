"""The keys of a NRRD header that outlive resampling: diffusion gradients, and 3D Slicer's segments and frames."""

import re
import warnings

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io import components

# The others may describe the grid, as those do that ITK copies from a NIfTI header.
_KEPT = r"modality|DWMRI_b-value|MultiVolume\..*|Segment\d+_.*|Segmentation_\w+Representation\w*"
_DIRECTED = {"gradient": "vector", "B-matrix": "lps-tensor"}


def read(lines: list[bytes], count: int, frame_in_lps: np.ndarray) -> dict[str, object]:
    """Notes for an image of `count` volumes. Its "gradients" are LPS: (count, 3), or (count, 6) for B-matrices."""
    pairs = (line.decode("utf-8", "surrogateescape").partition(":=") for line in lines)
    keys = {key: value for key, found, value in pairs if found}
    kept = {key: value for key, value in keys.items() if re.fullmatch(_KEPT, key)}
    notes: dict[str, object] = {"nrrd_keys": kept} if kept else {}
    for name, intent in _DIRECTED.items():
        if f"DWMRI_{name}_0000" in keys and len(frame_in_lps) == 3:
            # A volume without a key repeats the one before.
            rows: list[list[str]] = []
            for index in range(count):
                rows.append(keys.get(f"DWMRI_{name}_{index:04d}", "").split() or rows[-1])
            if {*map(len, rows)} != {3 if intent == "vector" else 6}:
                raise InputError(f"a DWMRI_{name} in its header has the wrong number of components")
            notes["gradients"] = components.rotated(np.array(rows, np.float64), frame_in_lps, intent)
    return notes


def turned(gradients: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """LPS gradients or B-matrices after ([T,] 3, 3) rotations of RAS."""
    flip = np.diag([-1.0, -1.0, 1.0])
    return components.rotated(gradients, flip @ rotations @ flip, "vector" if gradients.shape[1] == 3 else "lps-tensor")


def lines_of(image: Image) -> list[str]:
    """The header lines for an image's notes."""
    keys, gradients = dict(image.metadata.get("nrrd_keys", {})), image.metadata.get("gradients")
    for key in keys:
        if re.fullmatch(r"Segment\d+_Extent", key):
            keys[key] = " ".join(f"0 {length - 1}" for length in image.grid.shape)
    lines = [f"{key}:={value}" for key, value in keys.items()]
    if gradients is None:
        return lines
    if image.shape[3:] != (len(gradients),):
        warnings.warn(f"{len(gradients)} diffusion gradients are lost: the shape is now {image.shape}", stacklevel=2)
        return lines
    name = "gradient" if gradients.shape[1] == 3 else "B-matrix"
    rows = (" ".join(f"{number:.10g}" for number in row) for row in gradients.round(12) + 0)
    lines += [f"DWMRI_{name}_{index:04d}:={row}" for index, row in enumerate(rows)]
    return ["measurement frame: (1,0,0) (0,1,0) (0,0,1)", *lines]


def only_in_nrrd(image: Image) -> str | None:
    """What any other format would lose."""
    if "gradients" in image.metadata:
        return "diffusion gradients"
    return "segment names" if "Segment0_Name" in image.metadata.get("nrrd_keys", {}) else None
