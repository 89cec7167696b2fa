"""MetaImage files."""

import os
import re
import tempfile
from pathlib import Path

import numpy as np

from torchmi.image import Image
from torchmi.io import components, simpleitk
from torchmi.io.files import detached_file, suffix_of
from torchmi.io.voxels import colour_names, is_colour

SUFFIXES = (".mha", ".mhd")

# The format cannot say what components mean, so fields of our own do.
_MEANING, _TIME_STEP = "torchmi_intent", "torchmi_time_step"
_TYPES = {"i1": "CHAR", "i2": "SHORT", "i4": "INT", "i8": "LONG_LONG", "f4": "FLOAT", "f8": "DOUBLE"}


def read(path: Path, max_voxels: int | None) -> Image:
    """The image in a .mha, or in a .mhd and the file that it names."""
    with path.open("rb") as stream:
        text = stream.read(1 << 16)
    named = re.search(rb"(?m)^ElementDataFile\s*=\s*(.*?)\s*$", text)
    if named and b"%" in named[1] and (voxel_file := path.parent / os.fsdecode(named[1])).is_file():
        # ITK would take that name for a pattern, so it gets a header that calls the file otherwise.
        with tempfile.TemporaryDirectory() as folder:
            simpleitk.alias(voxel_file, Path(folder, "voxels"))
            Path(folder, "a.mhd").write_bytes(text[: named.start(1)] + b"voxels\n")
            return read(Path(folder, "a.mhd"), max_voxels)
    source = simpleitk.read(path, "MetaImageIO", max_voxels)
    if named and re.search(rb"(?m)^CompressedData\s*=\s*[Tt1]", header := text[: named.end(1)]):
        _check_sums(path, header, os.fsdecode(named[1]))
    image = Image(source)
    meaning = source.GetMetaData(_MEANING).strip() if source.HasMetaDataKey(_MEANING) else None
    if meaning is None or image.data.ndim == image.ndim:
        return image
    if meaning == "colour":
        return Image(image.data, image.grid, channels=colour_names(image.shape[-1]))
    components.check_intent(image, meaning)
    image = Image(image.data, image.grid, intent=meaning)
    image.metadata = {"time_step": float(source.GetMetaData(_TIME_STEP))} if source.HasMetaDataKey(_TIME_STEP) else {}
    return image


def _check_sums(path: Path, header: bytes, name: str) -> None:
    lines, skipped = header.count(b"\n") + 1, re.search(rb"(?m)^HeaderSize\s*=\s*(\d+)", header)
    if name.upper() == "LOCAL":
        simpleitk.check_sum(path, lines)
        return
    names = [name]
    if re.fullmatch(r"LIST( \dD?)?", name):
        names = [os.fsdecode(line.strip()) for line in path.read_bytes().splitlines()[lines:]]
    elif "%" in name:
        names = [file.name for file in path.parent.glob(re.sub(r"%\d*d", "[0-9]*", re.sub(r"( +-?\d+)*$", "", name)))]
    for file in filter(Path.is_file, map(path.parent.joinpath, names)):
        simpleitk.check_sum(file, 0, int(skipped[1]) if skipped else 0)


def write(image: Image, path: Path, time_step: float | None = None) -> None:
    """Write (*spatial[, T]) voxels; T becomes the number of components."""
    voxels, grid, detached = simpleitk.stored_voxels(image, path), image.grid, suffix_of(path) == ".mhd"
    affine, code = simpleitk.lps_flip(grid.ndim) @ grid.affine + 0.0, voxels.dtype.str[1:]
    fields = {
        "ObjectType": "Image",
        "NDims": grid.ndim,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": (affine[:-1, :-1] / grid.spacing).T,
        "Offset": affine[:-1, -1],
        "ElementSpacing": grid.spacing,
        "DimSize": grid.shape,
    }
    if voxels.ndim > grid.ndim:
        meaning = "colour" if is_colour(image) else image.intent or "series"
        fields |= {_MEANING: meaning, "ElementNumberOfChannels": len(voxels)}
        fields |= {_TIME_STEP: time_step} if time_step and meaning == "series" else {}
    fields["ElementType"] = f"MET_{'U' * (code[0] == 'u')}{_TYPES[code.replace('u', 'i')]}"
    lines = [f"{key} = {' '.join(map(str, np.ravel(np.array(value)).tolist()))}" for key, value in fields.items()]
    # "./" keeps a name that starts with LIST or LOCAL from being read as that keyword.
    name = re.sub(r"(?i)^(?=LIST|LOCAL|\s)", "./", detached_file(path).name) if detached else "LOCAL"
    simpleitk.write([*lines, f"ElementDataFile = {name}"], voxels, path, detached)
