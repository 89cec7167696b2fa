"""The 2-D frames in DICOM files, wherever their kind of file keeps each frame's geometry and scaling."""

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.files import cause_of, require
from torchmi.io.voxels import check_size

_SUFFIXES = (".dcm", ".dicom", ".ima")
_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence", "FrameContentSequence"),
    *("PixelValueTransformationSequence", "MREchoSequence", "MRTimingAndRelatedParametersSequence"),
    *("MRImageFrameTypeSequence", "CTImageFrameTypeSequence", "PETFrameTypeSequence"),
    *("CardiacSynchronizationSequence", "MRDiffusionSequence"),
)
# What tells apart the frames at one place, most telling first.
_ORDER = (
    *("AcquisitionNumber", "FrameAcquisitionNumber", "FrameReferenceTime", "AcquisitionDate", "AcquisitionTime"),
    *("TriggerTime", "NominalCardiacTriggerDelayTime", "InstanceNumber"),
)
_WEIGHTING = ("DiffusionBValue", "DiffusionGradientOrientation", "InversionTime", "FlipAngle")
_PHILIPS_FRAME, _PHILIPS_SLOPE = 0x2005140F, 0x2005100E
_MOSAIC_COUNT, _GE_COMPONENT = 0x0019100A, 0x0043102F


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice of one file. Geometry is LPS.

    Args:
        index: among the file's frames, or among the tiles of a mosaic that has `tiles` to a side.
        shape: (columns, rows).
        position: of the first pixel, if the file gives it.
        axes: (2, 3) steps to the next column and to the next row.
        pitch: the stated distance between slices, or 0.
        scaling: the slope and intercept of the stored values.
        kind: what the values are: the words of the image type.
        echo: its time, or else its number.
        moment: the time point, where the file names it outright.
        weighting: the b-value, gradient and other settings that all slices of a volume share.
        order: sorts the frames that lie at one place.
    """

    path: Path
    index: int
    tiles: int
    instance: str
    series: str
    number: str
    description: str
    shape: tuple[int, int]
    samples: int
    position: np.ndarray | None
    axes: np.ndarray
    pitch: float
    thickness: float
    scaling: tuple[float, float]
    kind: tuple[str, ...]
    echo: float
    moment: float
    weighting: str
    acquisition: float
    order: tuple[float, ...]
    time_step: float

    @property
    def normal(self) -> np.ndarray:
        """The unit vector that makes the frame's axes right-handed."""
        normal = np.cross(*self.axes)
        return normal / np.linalg.norm(normal)


def library() -> Any:
    """pydicom, or the line that says how to install it."""
    return require("pydicom", "formats", "DICOM")


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's name or mark, or starts with the first tags of one that has no preamble."""
    with path.open("rb") as stream:
        head = stream.read(132)
    bare = head[:2] in (b"\x08\0", b"\x02\0") and head[2:4] in (b"\0\0", b"\1\0", b"\5\0", b"\x08\0", b"\x16\0")
    return path.suffix.lower() in _SUFFIXES or head[128:] == b"DICM" or (bare and b"1.2." in head)


def find_frames(path: Path, max_voxels: int | None) -> list[Frame]:
    """The frames of a file, of the files in a folder, or else of those in the folders below it."""
    if path.is_file():
        files = [[path]]
    else:
        walked = ((Path(folder), sorted(names)) for folder, _, names in os.walk(path))
        files = (  # type: ignore[assignment]
            [folder / name for name in names if not name.startswith(".") and (folder / name).is_file()]
            for folder, names in walked
        )
    frames: dict[object, Frame] = {}
    for depth, listed in enumerate(files):
        for file in filter(is_dicom, listed):
            for frame in _checked_frames(file, max_voxels, named=file != path):
                # An export often holds a second copy of a file.
                place = None if frame.position is None else tuple(frame.position)
                frames.setdefault((frame.instance or file, frame.index, place, frame.order, frame.echo), frame)
        if frames and depth == 0:
            break
    if not frames:
        raise InputError("it holds no image" if path.is_file() else "this is a folder, and it holds no DICOM images")
    return list(frames.values())


def _checked_frames(file: Path, max_voxels: int | None, named: bool) -> list[Frame]:
    reader = library()
    try:
        return list(_frames(reader.dcmread(file, stop_before_pixels=True, force=True), file, max_voxels))
    except Exception as error:
        said = str(error) if isinstance(error, InputError) else cause_of(error, "truncated or damaged")
        raise InputError(f"{file.name}: {said}" if named else said) from error


class _Tags:
    """The tags of a frame: its own, then those that the frames share, then the file's."""

    def __init__(self, header: Any, index: int) -> None:
        own, shared = header.get("PerFrameFunctionalGroupsSequence"), header.get("SharedFunctionalGroupsSequence")
        groups = [*([own[index]] if own else []), *(shared or [])]
        self.sources = [item for group in groups for name in _GROUPS for item in group.get(name) or []]
        self.sources += [item for one in self.sources for item in one.get("DiffusionGradientDirectionSequence") or []]
        self.sources += [item for group in groups if _PHILIPS_FRAME in group for item in _items(group[_PHILIPS_FRAME])]
        self.sources += [header, *(header.get("DetectorInformationSequence") or [])[:1]]
        self.tag_of = library().datadict.tag_for_keyword

    def get(self, *names: str | int) -> Any:
        for name in names:
            tag = name if isinstance(name, int) else self.tag_of(name)
            for source in self.sources:
                if tag in source and not source[tag].is_empty:
                    return source[tag].value
        return None

    def number(self, *names: str | int, default: float = 0.0) -> float:
        try:
            return float(np.ravel(value)[0]) if (value := self.get(*names)) is not None else default
        except ValueError:
            return default

    def private(self, tag: int, dtype: str) -> float:
        """A vendor's number, which is raw bytes where the file does not say its type."""
        value = self.get(tag)
        return float(np.frombuffer(value, dtype, 1)[0]) if isinstance(value, bytes) else self.number(tag)


def _items(element: Any) -> list[Any]:
    return list(element.value) if element.VR == "SQ" else []


def _frames(header: Any, file: Path, max_voxels: int | None) -> Iterator[Frame]:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    if "Rows" not in header and (not kind or "Image Storage" in kind.name):
        raise InputError("truncated or damaged: it has no image")
    if "Rows" not in header or (kind and "Spectroscopy" in kind.name):
        return
    count = int(header.get("NumberOfFrames") or 1)
    check_size([header.Columns, header.Rows, count], max_voxels)
    for index in range(count):
        tags = _Tags(header, index)
        frame = _frame(header, tags, file, index)
        if count > 1 and not header.get("PerFrameFunctionalGroupsSequence"):
            frame = _placed_by_offset(frame, header)
        if "MOSAIC" in frame.kind:
            yield from _tiles(frame, header, tags)
        else:
            yield frame


def _frame(header: Any, tags: _Tags, file: Path, index: int) -> Frame:
    maker, modality = str(header.get("Manufacturer", "")).upper(), header.get("Modality")
    # PixelSpacing has the distance between rows first.
    sizes = np.resize(np.array(tags.get("PixelSpacing", "ImagerPixelSpacing") or 1, np.float64), 2)[::-1]
    directions = np.array(tags.get("ImageOrientationPatient") or np.eye(2, 3), np.float64).reshape(2, 3)
    position = tags.get("ImagePositionPatient")
    slope, intercept = tags.number("RescaleSlope", "DoseGridScaling") or 1.0, tags.number("RescaleIntercept")
    if modality == "MR" and "PHILIPS" in maker and (scale := tags.private(_PHILIPS_SLOPE, "<f4")) > 0:
        # Philips' rescale is for display. These values, which dcm2niix gives too, compare across frames and scans.
        slope, intercept = 1 / scale, intercept / (slope * scale)
    words = tags.get("FrameType", "ImageType") or []
    kind = [words] if isinstance(words, str) else list(words)
    kind += filter(None, [tags.get("ComplexImageComponent"), "SEGMENTATION" * (modality == "SEG")])
    if modality == "MR" and maker.startswith("GE") and (part := int(tags.private(_GE_COMPONENT, "<i2"))) in (1, 2, 3):
        kind.append(("PHASE", "REAL", "IMAGINARY")[part - 1])
    timed = modality == "MR" and not tags.number("TriggerTime", "NominalCardiacTriggerDelayTime")
    return Frame(
        path=file,
        index=index,
        tiles=0,
        instance=str(header.get("SOPInstanceUID", "")),
        series=str(header.get("SeriesInstanceUID", "")),
        number=str(header.get("SeriesNumber") or ""),
        description=str(header.get("SeriesDescription") or modality or ""),
        shape=(int(header.Columns), int(header.Rows)),
        samples=int(header.get("SamplesPerPixel") or 1),
        position=None if position is None else np.array(position, np.float64).reshape(3),
        axes=directions * sizes[:, None],
        pitch=abs(tags.number("SpacingBetweenSlices")),
        thickness=tags.number("SliceThickness"),
        scaling=(slope, intercept),
        kind=tuple(str(word).upper() for word in kind),
        echo=round(tags.number("EffectiveEchoTime", "EchoTime"), 2) or tags.number("EchoNumbers"),
        moment=tags.number("TemporalPositionIndex", "TemporalPositionIdentifier"),
        weighting=str([tags.get(name) for name in _WEIGHTING]) if modality == "MR" else "",
        acquisition=tags.number("AcquisitionNumber"),
        order=(*map(tags.number, _ORDER), *np.ravel(tags.get("DimensionIndexValues") or []).tolist(), index),
        time_step=(tags.number("FrameTime") or timed * tags.number("RepetitionTime")) / 1000,
    )


def _placed_by_offset(frame: Frame, header: Any) -> Frame:
    """Dose grids and SPECT give the first frame's position only. Frames without a distance are a film."""
    if offsets := header.get("GridFrameOffsetVector"):
        offset = float(offsets[frame.index]) - float(offsets[0])
    elif frame.pitch and not ("FrameTime" in header or "FrameTimeVector" in header):
        slices = header.get("SliceVector")
        offset = float(header.SpacingBetweenSlices) * (int(slices[frame.index]) - 1 if slices else frame.index)
    else:
        return frame
    return replace(frame, position=(np.zeros(3) if frame.position is None else frame.position) + offset * frame.normal)


def _tiles(frame: Frame, header: Any, tags: _Tags) -> Iterator[Frame]:
    """The slices of a Siemens mosaic. Its position is that of one slice as large as the whole, about their centre."""
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom import csareader
    try:
        stated = csareader.get_csa_header(header)
        count, normal = csareader.get_n_mosaic(stated), csareader.get_slice_normal(stated)
    except (csareader.CSAError, TypeError, KeyError):
        count = normal = None
    count = int(count or tags.private(_MOSAIC_COUNT, "<u2"))
    side = math.isqrt(max(count - 1, 0)) + 1
    if not count or frame.position is None or frame.shape[0] % side or frame.shape[1] % side:
        raise InputError("it is a mosaic, but the Siemens tags that count its slices have been removed")
    if normal is None:
        said = "the Siemens tag that orders a mosaic's slices has been removed; check that the volume is not mirrored"
        warnings.warn(f"{frame.path.parent}: {said}", stacklevel=2)
    step = frame.normal * (frame.pitch or frame.thickness) * (1 if normal is None else np.sign(frame.normal @ normal))
    shape = frame.shape[0] // side, frame.shape[1] // side
    corner = frame.position + np.subtract(frame.shape, shape) / 2 @ frame.axes
    for index in range(count):
        yield replace(frame, index=index, tiles=side, shape=shape, position=corner + index * step)
