"""ITK and ANTs transform files. They map fixed to moving points as ours do, but in LPS.

A file is a list of entries. The layers made from them here are still in LPS; `worlds` changes that.
"""

import io
import re
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchmi.errors import InputError
from torchmi.image import Grid, apply_matrix
from torchmi.io.files import require
from torchmi.io.text import check_ending
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import Deformable, Displacement, FreeForm
from torchmi.transforms.linear import Affine
from torchmi.transforms.matrices import linear_part

BANNER = "#Insight Transform File V1.0"

_COMPOSITE, _AFFINE = "CompositeTransform", "AffineTransform"
_BSPLINE, _FIELD = "BSplineTransform", "DisplacementFieldTransform"
_MATRIX_KINDS = (_AFFINE, "MatrixOffsetTransformBase", "Rigid3DTransform")
_PARTS = "is made of 1 to "
_NATIVE_KINDS = (_COMPOSITE, _BSPLINE, _FIELD, *_MATRIX_KINDS)


class Entry(NamedTuple):
    """One transform as ITK stores it."""

    kind: str
    ndim: int
    parameters: np.ndarray
    fixed: np.ndarray


def read_text_file(text: str) -> list[Transform]:
    """The steps of a .tfm file, in the order in which they act on a fixed point."""
    check_ending(text)
    entries = []
    for block in re.split(r"(?m)^\s*Transform:", text)[1:]:
        found = [re.search(rf"(?m)^\s*{key}:(.*)", block) for key in ("Parameters", "FixedParameters")]
        numbers = (np.array(match[1].split() if match else [], np.float64) for match in found)
        entries.append(_entry(block.split()[0], *numbers))
        if not all(found) and entries[-1].kind != _COMPOSITE:
            raise InputError(f"its {entries[-1].kind} is truncated: it lacks its Parameters or FixedParameters")
    announced = [int(count) for count in re.findall(rf"(?m)^#Transform 0 {_PARTS}(\d+)", text)]
    if max([len(re.findall(r"(?m)^#Transform \d", text)), *(count + 1 for count in announced)]) > len(entries):
        raise InputError("the ITK file is truncated: a transform that it announces is missing")
    return _steps(entries)


def read_matlab_file(raw: bytes) -> tuple[list[Transform], bool]:
    """The steps in a binary .mat file, as ANTs writes them, and whether it has a centre."""
    # Not scipy's loadmat, which keeps only the last variable of each name.
    variables, stream = [], io.BytesIO(raw)
    order = "<" if raw[1:4] == bytes(3) else ">"
    try:
        while head := stream.read(20):
            code, rows, columns, _, length = struct.unpack(f"{order}5I", head)
            name, dtype = stream.read(length)[:-1].decode(), np.dtype(order + {0: "f8", 10: "f4"}[code % 1000])
            numbers = np.frombuffer(stream.read(min(rows * columns * dtype.itemsize, len(raw))), dtype, rows * columns)
            variables.append((name, numbers.astype(np.float64)))
        pairs = list(zip(variables[::2], variables[1::2], strict=True))
    except (struct.error, KeyError, ValueError):
        raise InputError("this MATLAB file is truncated, or does not hold an ITK transform") from None
    entries = [_entry(*named, fixed) for named, (_, fixed) in pairs]
    return _steps(entries), bool(entries[-1].fixed.any())


def read_hdf5_file(path: Path) -> list[Transform]:
    """The steps of a .h5 file."""
    with require("h5py", "formats", "this kind of ITK transform").File(path) as file:
        entries = []
        for index in range(len(file["TransformGroup"])):
            # Some releases misspell these names.
            group = {re.sub("^Trans?form", "", key): data[()] for key, data in file[f"TransformGroup/{index}"].items()}
            numbers = (np.array(group.get(key, []), np.float64) for key in ("Parameters", "FixedParameters"))
            entries.append(_entry(group["Type"][0].decode(), *numbers))
    return _steps(entries)


def _entry(name: str, parameters: np.ndarray, fixed: np.ndarray) -> Entry:
    match = re.fullmatch(r"(\w+?)_(?:double|float)_([23])_\2(_\d)?", name)
    if not match:
        raise InputError(f"{name!r} is not a 2-D or 3-D ITK transform")
    if match[3]:
        raise InputError(f"this {name} is not supported; convert it to a displacement field")
    return Entry(match[1], int(match[2]), parameters, fixed)


def _steps(entries: list[Entry]) -> list[Transform]:
    """Those of a composite, which applies its last entry first. Separate matrices are one for each volume."""
    layers = [_layer(_native(entry)) for entry in entries if entry.kind != _COMPOSITE]
    if not layers:
        raise InputError("the ITK file holds no transform")
    if len(layers) == 1 or entries[0].kind == _COMPOSITE:
        return layers[::-1]
    if not all(isinstance(layer, Affine) and layer.ndim == layers[0].ndim for layer in layers):
        raise InputError(f"it lists {len(entries)} separate transforms, which are not one matrix for each volume")
    return [Affine.from_matrix(np.stack([linear_part(layer) for layer in layers]))]


def _native(entry: Entry) -> Entry:
    """The entry as one of our own kinds. SimpleITK knows the parameters of the others."""
    if entry.kind in _NATIVE_KINDS:
        return entry
    if entry.kind.endswith(_FIELD):
        return entry._replace(kind=_FIELD)
    library = require("SimpleITK", "formats", "this kind of ITK transform")
    with tempfile.TemporaryDirectory() as folder:
        write_text_file([entry], Path(folder, "a.tfm"), composite=False)
        part = library.ReadTransform(str(Path(folder, "a.tfm")))
    if not part.IsLinear():
        raise InputError(f"this {entry.kind} is not supported; convert it to a displacement field")
    origin, *axes = (np.array(part.TransformPoint(row)) for row in np.eye(entry.ndim + 1)[:, 1:].tolist())
    return Entry(_AFFINE, entry.ndim, np.append((axes - origin).T, origin), np.zeros(entry.ndim))


def _layer(entry: Entry) -> Transform:
    kind, ndim, parameters, fixed = entry
    linear = kind in _MATRIX_KINDS
    expected = (ndim * (ndim + 1), ndim) if linear else (ndim * fixed[:ndim].prod(), ndim * (ndim + 3))
    if (parameters.size, fixed.size) != expected or not np.isfinite(parameters).all():
        raise InputError(
            f"its {kind} is truncated or not finite: {parameters.size} parameters and {fixed.size} fixed ones"
        )
    matrix = np.eye(ndim + 1)
    if linear:
        matrix[:-1, :-1] = parameters[:-ndim].reshape(ndim, ndim)
        matrix[:-1, -1] = parameters[-ndim:] + fixed - matrix[:-1, :-1] @ fixed
        return Affine.from_matrix(matrix)
    size, origin, spacing, *direction = fixed.reshape(-1, ndim)
    matrix[:-1, :-1], matrix[:-1, -1] = direction * spacing, origin
    lattice = Grid(tuple(size), matrix)
    if kind == _BSPLINE:
        return spline_of(parameters, lattice)
    return _weighted(Displacement(lattice), parameters.reshape(ndim, *lattice.shape, order="F"))


def spline_of(parameters: np.ndarray, lattice: Grid) -> Deformable:
    """The cubic B-spline with these control points, whose parameters list all x components first."""
    layer = FreeForm(lattice, lattice.spacing)
    layer.lattice = lattice
    return _weighted(layer, np.moveaxis(parameters.reshape(*lattice.shape, lattice.ndim, order="F"), -1, 0))


def _weighted(layer: Deformable, weights: np.ndarray) -> Deformable:
    layer.weights = nn.Parameter(torch.tensor(weights, dtype=torch.float32).contiguous())
    return layer


def is_our_text(text: str) -> bool:
    """Whether torchmi wrote a .tfm: it spells whole numbers as 1.0, which ITK never does."""
    return bool(re.search(r"(?m)^FixedParameters:.*\d\.0( |$)", text))


def entry_of(step: Transform, centre: np.ndarray | None = None) -> Entry:
    """A linear step about `centre`, a FreeForm or a Displacement as ITK stores it."""
    if not isinstance(step, Deformable):
        matrix, centre = linear_part(step), np.zeros(step.ndim) if centre is None else centre
        return Entry(_AFFINE, step.ndim, np.append(matrix[:-1, :-1], apply_matrix(matrix, centre) - centre), centre)
    lattice, weights = step.lattice, step.weights.detach().cpu().numpy()
    direction = lattice.affine[:-1, :-1] / lattice.spacing
    fixed = np.concatenate([lattice.shape, lattice.affine[:-1, -1], lattice.spacing, direction.ravel()])
    if isinstance(step, FreeForm):
        return Entry(_BSPLINE, step.ndim, np.moveaxis(weights, 0, -1).ravel("F"), fixed)
    return Entry(_FIELD, step.ndim, weights.ravel("F"), fixed)


def write_text_file(entries: list[Entry], path: Path, composite: bool, comment: str = "") -> None:
    """Write entries in the order in which they act: as one transform if `composite`, or else as a list."""
    if composite and len(entries) > 1:
        entries = [Entry(_COMPOSITE, entries[0].ndim, np.empty(0), np.empty(0)), *reversed(entries)]
    lines = [BANNER, *([f"#{comment}"] if comment else [])]
    for index, entry in enumerate(entries):
        # Nothing else would tell a composite that is cut between two entries from a whole one.
        count = f" {_PARTS}{len(entries) - 1}" if entry.kind == _COMPOSITE else ""
        lines += [f"#Transform {index}{count}", f"Transform: {_name(entry)}"]
        if entry.kind != _COMPOSITE:
            lines += [f"Parameters: {spell(entry.parameters)}", f"FixedParameters: {spell(entry.fixed)}"]
    path.write_text("\n".join([*lines, ""]), newline="\n")


def write_matlab_file(entry: Entry, path: Path) -> None:
    """Write one linear entry in ANTs' binary form."""
    from scipy.io import savemat

    content = {_name(entry): entry.parameters[:, None], "fixed": entry.fixed[:, None]}
    savemat(path, content, appendmat=False, format="4")


def spell(numbers: np.ndarray) -> str:
    """Numbers on one line, with the digits that bring each back exactly."""
    return " ".join(map("{:.9g}".format if numbers.dtype == np.float32 else repr, (numbers + 0).ravel().tolist()))


def _name(entry: Entry) -> str:
    return f"{entry.kind}_double_{entry.ndim}_{entry.ndim}"
