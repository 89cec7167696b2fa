"""NIfTI, Analyze, MGZ and MINC files, through nibabel."""

import math
import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.fileholders import FileHolder
from nibabel.openers import ImageOpener
from numpy.lib.recfunctions import structured_to_unstructured

from torchmi.errors import InputError
from torchmi.image import Grid, Image, apply_matrix
from torchmi.io import components
from torchmi.io.files import suffix_of
from torchmi.io.voxels import as_array, check_size, colour_names
from torchmi.objects import COLOURS

try:
    # Several times zlib's speed, and inflating is most of the time that a read takes.
    from isal.igzip import IGzipFile as GzipFile
except ImportError:
    from gzip import GzipFile  # type: ignore[assignment]

SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz", ".img", ".img.gz", ".mgz", ".mgh")

_MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}
_SECONDS_PER_UNIT = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_SLICE_TIMING = ("slice_code", "slice_start", "slice_end")
_INTENT_CODES = {"vector": 1007, "ras-vector": 1006, "tensor": 1005}
_LABEL_CODES = (1002, 1003)
_OTHER_DIRECTED_CODES = (1004, 1010)
POSITION_FIELDS = ("Mapping", "NREG_TRANS")
"""The intent names under which SPM and NiftyReg store world positions in the shape of vectors."""
_GZIPPED = (".gz", ".mgz")
_BEST_DEFLATE_RATIO = 1032
_CHUNK_BYTES = 1 << 20


def open_header(path: Path) -> Any:
    """The nibabel image of a file, with its voxels still unread."""
    try:
        return nibabel.load(path, mmap=False)
    except nibabel.filebasedimages.ImageFileError as error:
        if suffix_of(path) in SUFFIXES:
            raise InputError("the header is truncated, damaged or not of the kind its name says") from error
        raise InputError("not an image format that torchmi reads") from error


def from_nibabel(source: Any, max_voxels: int | None = None) -> Image:
    """An Image that owns its voxels if they came from a file."""
    if not isinstance(source, nibabel.spatialimages.SpatialImage):
        raise InputError(f"a {type(source).__name__} is not a voxel image")
    check_size(source.shape, max_voxels)
    time_step = _time_step(source.header)
    if hasattr(source.dataobj, "minc_file"):
        source, time_step = _from_minc(source)
    grid = grid_of(source)
    voxels = read_voxels(source)
    voxels = voxels.reshape(*grid.shape, *(length for length in source.shape[3:] if length > 1), order="A")
    channels = None
    if voxels.dtype.names:
        channels, voxels = colour_names(len(voxels.dtype.names)), structured_to_unstructured(voxels)
    elif voxels.dtype.kind == "c":
        _warn(source, "the voxels are complex; using their magnitude")
        voxels = np.abs(voxels)
    image = Image(voxels, grid, channels=channels)
    if isinstance(source.header, nibabel.Nifti1Header):
        _read_meaning(source.header, image)
    if time_step:
        image.metadata = {**image.metadata, "time_step": time_step}
    return image


def _from_minc(source: Any) -> tuple[Any, float]:
    """MINC with its spatial axes first, as its matrix has them, and its time step. nibabel tells neither in public."""
    names, axes = source.dataobj.minc_file._dim_names, source.dataobj.minc_file._dims
    order = sorted(range(len(names)), key=lambda axis: (not names[axis].endswith("space"), names[axis] != "time"))
    step = getattr(axes[names.index("time")], "step", 0) if "time" in names else 0
    voxels = np.asarray(source.dataobj).transpose(order)
    return nibabel.spatialimages.SpatialImage(voxels, source.affine), abs(float(step))


def _time_step(header: Any) -> float:
    """The seconds between volumes; 0 if the header has none, or its fourth axis is a frequency."""
    if len(shape := header.get_data_shape()) < 4 or shape[3] < 2:
        return 0.0
    unit = 1e-3 if isinstance(header, nibabel.freesurfer.mghformat.MGHHeader) else 1.0
    if isinstance(header, nibabel.Nifti1Header):
        unit = _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 0.0)
    step = float(header.get_zooms()[3]) * unit
    return step if 0 < step < np.inf else 0.0


def _read_meaning(header: Any, image: Image) -> None:
    code, name = int(header["intent_code"]), intent_name(header)
    notes: dict[str, Any] = {"dim_info": header.get_dim_info()} if header["dim_info"] else {}
    if header["dim_info"] and (header["slice_code"] or header["slice_duration"]):
        duration = float(header["slice_duration"]) * _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 0.0)
        notes["slice_timing"] = {name: int(header[name]) for name in _SLICE_TIMING} | {"slice_duration": duration}
    if code:
        notes["nifti_intent"] = code, [float(header[f"intent_p{index}"]) for index in (1, 2, 3)], name
    intent = next((intent for intent, known in _INTENT_CODES.items() if known == code), None)
    if intent and name not in POSITION_FIELDS and components.fits(image, intent):
        image.intent = intent
    elif code in _OTHER_DIRECTED_CODES or intent == "tensor":
        notes["directed"] = header.get_intent()[0]
    image.metadata = notes


def intent_name(header: Any) -> str:
    """What a NIfTI header calls its values."""
    return header["intent_name"].item().split(b"\0")[0].decode("latin-1").strip()


def grid_of(source: Any) -> Grid:
    """The geometry that nibabel chooses, in millimetres."""
    header = source.header
    affine = np.array(header.get_best_affine() if source.affine is None else source.affine, np.float64)
    shape = (*source.shape, 1)[:3]
    if isinstance(header, nibabel.Nifti1Header):
        affine[:3] *= _MILLIMETRES_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    if len(source.shape) == 2 and not affine[2, :2].any():
        # Any other plane needs all three world axes, so it stays a volume of one slice.
        grid = Grid(shape[:2], in_plane(affine))
    else:
        grid = Grid(shape, affine)
    if isinstance(header, nibabel.Nifti1Header) and source.affine is not None:
        _check_forms(source, shape)
    return grid


def in_plane(affine: np.ndarray) -> np.ndarray:
    """The 3x3 matrix of a 2-D image, from the 4x4 one in its header."""
    return np.delete(np.delete(affine, 2, 0), 2, 1)


def _check_forms(source: Any, shape: tuple[int, ...]) -> None:
    header = source.header
    if not header["qform_code"] and not header["sform_code"]:
        _warn(
            source,
            "no qform or sform code, so orientation is unknown; as nibabel does, assuming LAS, centred",
        )
    elif header["qform_code"] and header["sform_code"]:
        corners = Grid(shape, np.eye(4)).corners
        try:
            gap = np.abs(apply_matrix(header.get_sform() - header.get_qform(), corners)).max()
        except (ValueError, nibabel.spatialimages.HeaderDataError):
            gap = np.inf
        if not gap <= 0.1 * np.linalg.norm(header.get_sform()[:3, :3], axis=0).min():
            _warn(source, "the qform contradicts the sform; as nibabel does, using the sform")


def _warn(source: Any, message: str) -> None:
    warnings.warn(f"{source.get_filename() or 'image'}: {message}", stacklevel=2)


def read_voxels(source: Any) -> np.ndarray:
    """The voxels in their stored dtype and order, or as floats if the header scales them."""
    proxy = source.dataobj
    if type(proxy) is not ArrayProxy or not isinstance(proxy.file_like, str):
        return np.array(proxy) if isinstance(proxy, np.memmap) else np.asarray(proxy)
    stored = _read_bytes(Path(proxy.file_like), proxy.offset, math.prod(proxy.shape) * proxy.dtype.itemsize)
    voxels = stored.view(proxy.dtype).reshape(proxy.shape, order="F")
    if not voxels.dtype.isnative:
        voxels = voxels.byteswap(inplace=True).view(voxels.dtype.newbyteorder("="))
    if (proxy.slope, proxy.inter) == (1, 0) or voxels.dtype.names:
        return voxels
    # Under a large intercept, float32 would merge neighbouring stored values.
    fits = abs(proxy.inter) <= 2**17 * abs(proxy.slope)
    scaled = voxels.astype(np.promote_types(voxels.dtype, np.float32 if fits else np.float64), copy=False)
    scaled *= proxy.slope
    scaled += proxy.inter
    return scaled


def _read_bytes(path: Path, offset: int, count: int) -> np.ndarray:
    truncated = InputError(f"the file is truncated: its header promises {count:,} bytes of voxels")
    gzipped = path.suffix.lower() in _GZIPPED
    if gzipped or path.suffix.lower() not in ImageOpener.compress_ext_map:
        room = path.stat().st_size * (_BEST_DEFLATE_RATIO if gzipped else 1)
        if offset + count > room:
            raise truncated
    stored = np.empty(count, np.uint8)
    stream: Any = GzipFile(path, "rb") if gzipped else ImageOpener(str(path), "rb").fobj
    with stream:
        try:
            stream.read(offset)
            filled = 0
            while filled < count:
                read = stream.readinto(stored.data[filled : filled + _CHUNK_BYTES])
                if not read:
                    raise truncated
                filled += read
            # The checksum is verified at the end of the stream.
            stream.read(_CHUNK_BYTES)
        except EOFError:
            raise truncated from None
    return stored


def header_notes(path: Path | None) -> dict[str, Any]:
    """The `space` of a NIfTI file, for `save` to pass on; empty for any other source."""
    if path is None or suffix_of(path) not in SUFFIXES or not path.is_file():
        return {}
    try:
        header = open_header(path).header
    except InputError:
        return {}
    if not isinstance(header, nibabel.Nifti1Header):
        return {}
    return {"space": int(header["sform_code"] or header["qform_code"] or 1)}


def is_sheared(affine: np.ndarray) -> bool:
    """Whether the axes are not at right angles, which a qform cannot express and ITK does not read from NIfTI."""
    directions = affine[:-1, :-1] / np.linalg.norm(affine[:-1, :-1], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(len(directions)), atol=1e-4)


def from_image(image: Image, space: int, time_step: float | None, mgh: bool) -> Any:
    """A NIfTI image that says what its voxels are: colours, vectors, tensors, or what their own file said."""
    if image.intent == "lps-tensor":
        image = components.convert(image, "tensor")
    voxels, (code, parameters, name) = as_array(image), image.metadata.get("nifti_intent", (0, [], ""))
    if image.intent in _INTENT_CODES and code != _INTENT_CODES[image.intent]:
        code, parameters, name = _INTENT_CODES[image.intent], [image.ndim] if image.intent == "tensor" else [], ""
    elif (image.intent and image.intent not in _INTENT_CODES) or (code in _LABEL_CODES and voxels.dtype.kind == "f"):
        code = 0
    if mgh:
        return to_nibabel(voxels, image.grid, time_step=time_step)
    if image.channels in (COLOURS[:3], COLOURS) and voxels.dtype == np.uint8:
        voxels = np.ascontiguousarray(voxels).view([(band, "u1") for band in "RGBA"[: voxels.shape[-1]]])[..., 0]
    elif voxels.ndim == image.ndim + 1 and code in range(1004, 1011):
        # The fourth axis is time, and components come after it.
        voxels = voxels[..., None, :]
    written = to_nibabel(voxels, image.grid, space, time_step)
    written.header.set_dim_info(*image.metadata.get("dim_info", ()))
    for field, value in image.metadata.get("slice_timing", {}).items():
        written.header[field] = value
    if code:
        written.header["intent_code"], written.header["intent_name"] = code, name.encode("latin-1")
        for index, parameter in enumerate(parameters, 1):
            written.header[f"intent_p{index}"] = parameter
    return written


def to_nibabel(voxels: np.ndarray, grid: Grid, space: int = 1, time_step: float | None = None) -> Any:
    """A NIfTI image with an sform, and the same qform unless the grid is sheared."""
    affine = np.eye(4)
    axes = [*range(grid.ndim), 3]
    affine[np.ix_(axes, axes)] = grid.affine
    if voxels.ndim > grid.ndim == 2:
        voxels = voxels[:, :, None]
    if voxels.dtype in (np.bool_, np.float16):
        voxels = voxels.astype(np.uint8 if voxels.dtype == np.bool_ else np.float32)
    kind = nibabel.Nifti1Image if max(voxels.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(voxels, affine, dtype=voxels.dtype)
    image.set_sform(affine, space)
    image.set_qform(affine, 0 if is_sheared(affine) else space)
    image.header.set_xyzt_units("mm", "sec" if time_step else None)
    if time_step and voxels.ndim > 3:
        image.header["pixdim"][4] = time_step
    return image


def write(image: Any, path: Path) -> None:
    """Write a NIfTI image in the format that `path` names."""
    suffix = suffix_of(path)
    if suffix in (".nii", ".nii.gz"):
        # No time stamp, so that equal images give equal files.
        with GzipFile(path, "wb", 1, mtime=0) if suffix == ".nii.gz" else path.open("wb") as stream:
            image.to_file_map({"image": FileHolder(fileobj=stream)})
    elif suffix in (".mgz", ".mgh"):
        mgh = nibabel.MGHImage(_for_mgh(np.asarray(image.dataobj)), image.affine)
        mgh.header["tr"] = 1000 * _time_step(image.header) * (image.header.get_xyzt_units()[1] == "sec")
        mgh.to_filename(path)
    else:
        nibabel.save(image, path)


def _for_mgh(voxels: np.ndarray) -> np.ndarray:
    for dtype in (np.uint8, np.int16, np.int32, np.float32):
        if voxels.dtype == dtype:
            return voxels
    narrowed = voxels.astype(np.float32 if voxels.dtype.kind == "f" else np.int32)
    if not np.array_equal(narrowed, voxels, equal_nan=True):
        raise InputError(f"MGZ cannot hold these {voxels.dtype} values exactly; write .nii.gz")
    return narrowed
