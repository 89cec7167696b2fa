"""What MetaImage and NRRD share. SimpleITK reads them; their world, like its own, is LPS.

It does not write them: it takes a name in capitals or with a percent sign for another, cannot say that components
are a series or a tensor, and hides why a write failed.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError, is_out_of_memory
from torchmi.image import Image
from torchmi.io.files import detached_file, require
from torchmi.io.voxels import as_array, check_size

try:
    from isal import isal_zlib as zlib
except ImportError:
    import zlib  # type: ignore[no-redef]

_CHUNK_BYTES = 1 << 16


def lps_flip(ndim: int) -> np.ndarray:
    """The (D+1, D+1) matrix between RAS and LPS, either way."""
    return np.diag([1.0 if axis > 1 else -1.0 for axis in range(ndim + 1)])


def read(path: Path, kind: str, max_voxels: int | None) -> Any:
    """The SimpleITK image in a file, through ITK's reader named `kind`."""
    reader = require("SimpleITK", "formats", "this format").ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(kind)
    try:
        reader.ReadImageInformation()
        components = reader.GetNumberOfComponents()
        check_size([*reader.GetSize(), *([components] if components > 1 else [])], max_voxels)
        return reader.Execute()
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        # ITK's message opens with lines that locate its own source.
        cause = str(error).strip().splitlines()[-1].split("): ")[-1]
        raise InputError(f"the file is truncated or damaged: {cause}") from error


def check_sum(path: Path, skipped_lines: int, skipped_bytes: int = 0) -> None:
    """Refuse compressed voxels that are damaged. ITK stops before their checksum, or passes over a wrong one."""
    with path.open("rb") as stream:
        for _ in range(skipped_lines):
            stream.readline()
        stream.read(skipped_bytes)
        chunk = stream.read(_CHUNK_BYTES)
        inflater = zlib.decompressobj(zlib.MAX_WBITS + 16 * chunk.startswith(b"\x1f\x8b"))
        try:
            while chunk and not inflater.eof:
                inflater.decompress(chunk)
                chunk = stream.read(_CHUNK_BYTES)
        except zlib.error as error:  # type: ignore[misc]
            raise InputError(f"the compressed voxels are damaged: {error}") from error
    if not inflater.eof:
        raise InputError("the compressed voxels are truncated or damaged")


def alias(file: Path, name: Path) -> None:
    """Give a file a name that ITK takes for no pattern or keyword."""
    try:
        name.symlink_to(file.absolute())
    except OSError:
        # Windows lets few accounts make links.
        shutil.copyfile(file, name)


def stored_voxels(image: Image, path: Path) -> np.ndarray:
    """([components,] *spatial) little-endian voxels of a dtype that both formats have."""
    voxels = as_array(image)
    if voxels.ndim > image.ndim + 1:
        raise InputError(f"{path.suffix} cannot hold an image of shape {voxels.shape}; write .nii.gz")
    if voxels.dtype in (np.bool_, np.float16):
        voxels = voxels.astype(np.uint8 if voxels.dtype == np.bool_ else np.float32)
    voxels = voxels.astype(voxels.dtype.newbyteorder("<"), copy=False)
    return np.moveaxis(voxels, -1, 0) if voxels.ndim > image.ndim else voxels


def write(header: list[str], voxels: np.ndarray, path: Path, detached: bool) -> None:
    """Write lines of text, then the voxels with their first axis running fastest."""
    path.write_bytes("".join(f"{line}\n" for line in header).encode("utf-8", "surrogateescape"))
    with (detached_file(path) if detached else path).open("ab") as stream:
        for layer in voxels.T:
            stream.write(layer.tobytes())
