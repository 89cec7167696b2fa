"""MetaImage, NRRD and DICOM, through SimpleITK, whose world is LPS."""

from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.files import require
from torchmi.io.voxels import Channel, check_size, pick_channel

SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr")


def lps_flip(ndim: int, picture: bool = False) -> np.ndarray:
    """The (D+1, D+1) matrix between our world and ITK's, either way. For pictures they are the same."""
    return np.diag([1.0 if picture or axis > 1 else -1.0 for axis in range(ndim + 1)])


def _library() -> Any:
    return require("SimpleITK", "formats", "this format")


def is_dicom(path: Path) -> bool:
    """Whether a file carries DICOM's mark, whatever its name."""
    with path.open("rb") as stream:
        return stream.read(132)[128:] == b"DICM"


def read(path: Path, channel: Channel, max_voxels: int | None) -> Image:
    """One file, or the DICOM series in a folder."""
    try:
        source = _read_series(path, max_voxels) if path.is_dir() else _read_file(path, max_voxels)
    except RuntimeError as error:
        # ITK's message opens with lines that locate its own source.
        cause = str(error).strip().splitlines()[-1].split("): ")[-1]
        raise InputError(f"the file is truncated or damaged: {cause}") from error
    total = source.GetDimension()
    ndim = min(total, 3)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = (np.reshape(source.GetDirection(), (total, total)) * source.GetSpacing())[:ndim, :ndim]
    affine[:-1, -1] = source.GetOrigin()[:ndim]
    grid = Grid(source.GetSize()[:ndim], lps_flip(ndim) @ affine)
    voxels = _library().GetArrayFromImage(source)
    components = source.GetNumberOfComponentsPerPixel()
    if voxels.dtype.kind == "c":
        voxels, components = np.abs(voxels), 1
    voxels = voxels.T if components == 1 else np.moveaxis(voxels.T, 0, -1)
    # Components that are not 8-bit colour are the volumes of a series, unless a channel is asked for.
    if components > 1 and (channel is not None or (components in (3, 4) and voxels.dtype == np.uint8)):
        voxels = pick_channel(voxels, channel)
    return Image(voxels.squeeze(tuple(a for a in range(ndim, voxels.ndim) if voxels.shape[a] == 1)), grid)


def read_colours(path: Path) -> np.ndarray:
    """([pages,] rows, columns, C) values of a colour picture at its full depth."""
    return _library().GetArrayFromImage(_library().ReadImage(str(path)))


def _header(path: Path | str) -> Any:
    reader = _library().ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    return reader


def _read_file(path: Path, max_voxels: int | None) -> Any:
    reader = _header(path)
    components = reader.GetNumberOfComponents()
    check_size([*reader.GetSize(), *([components] if components > 1 else [])], max_voxels)
    return reader.Execute()


def _read_series(folder: Path, max_voxels: int | None) -> Any:
    if not any(path.suffix.lower() == ".dcm" or is_dicom(path) for path in folder.iterdir() if path.is_file()):
        raise InputError("this is a folder, and it holds no DICOM files")
    reader = _library().ImageSeriesReader()
    series = reader.GetGDCMSeriesIDs(str(folder))
    if len(series) != 1:
        raise InputError(f"the folder holds {len(series)} DICOM series; it must hold one")
    names = reader.GetGDCMSeriesFileNames(str(folder), series[0])
    if len(names) == 1:
        return _read_file(Path(names[0]), max_voxels)
    headers = [_header(name) for name in names]
    check_size([*headers[0].GetSize()[:2], sum(header.GetSize()[2] for header in headers)], max_voxels)
    positions = np.array([header.GetOrigin() for header in headers])
    step = (positions[-1] - positions[0]) / (len(names) - 1)
    spacing = float(np.linalg.norm(step))
    if not np.abs(np.diff(positions, axis=0) - step).max() < 0.1 * spacing:
        raise InputError("the DICOM slices are unevenly spaced, missing or repeated; convert them to NIfTI")
    reader.SetFileNames(names)
    reader.SetSpacingWarningRelThreshold(0.1)
    volume = reader.Execute()
    # ITK stacks slices along their normal, which misplaces those of a tilted CT gantry.
    direction = np.reshape(volume.GetDirection(), (3, 3))
    direction[:, 2] = step / spacing
    volume.SetDirection(direction.ravel().tolist())
    volume.SetSpacing([*volume.GetSpacing()[:2], spacing])
    return volume


def write(voxels: np.ndarray, grid: Grid, path: Path) -> None:
    """Write (*grid.shape[, T]) voxels; T becomes the number of components."""
    if voxels.ndim > grid.ndim + 1:
        raise InputError(f"{path.suffix} cannot hold an image of shape {voxels.shape}; write .nii.gz")
    if voxels.dtype in (np.bool_, np.float16):
        voxels = voxels.astype(np.uint8 if voxels.dtype == np.bool_ else np.float32)
    series = voxels.ndim > grid.ndim
    image = _library().GetImageFromArray(np.moveaxis(voxels, -1, 0).T if series else voxels.T, series)
    affine = lps_flip(grid.ndim) @ grid.affine
    image.SetSpacing(grid.spacing.tolist())
    image.SetDirection((affine[:-1, :-1] / grid.spacing).ravel().tolist())
    image.SetOrigin(affine[:-1, -1].tolist())
    _library().WriteImage(image, str(path))
