"""The 2-D frames in DICOM files, wherever their kind of file keeps each frame's geometry and scaling."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.dicom.tags import Tags, library, pixel_size
from torchmi.io.files import cause_of
from torchmi.io.voxels import check_size

SIZE_HINT = "--spacing sets it"

_SUFFIXES = (".dcm", ".dicom", ".ima")
# What tells apart the frames at one place, most telling first.
_ORDER = (
    *("AcquisitionNumber", "FrameAcquisitionNumber", "FrameReferenceTime", "AcquisitionDate", "AcquisitionTime"),
    *("TriggerTime", "NominalCardiacTriggerDelayTime", "TemporalPositionTimeOffset", "InstanceNumber"),
)
_WEIGHTING = ("DiffusionBValue", "DiffusionGradientOrientation", "InversionTime", "FlipAngle")
_TIMES = ("TriggerTime", "NominalCardiacTriggerDelayTime", "FrameReferenceTime")
_FILM = ("FrameTime", "FrameTimeVector")
_PHILIPS_SLOPE, _GE_COMPONENT = 0x2005100E, 0x0043102F
_MOSAIC_COUNT, _SIEMENS_PROTOCOL = 0x0019100A, 0x00291020


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice of one file. Geometry is LPS.

    Args:
        index: among the file's frames, or among the tiles of a mosaic that has `tiles` to a side. A slide is one
            frame, made of all the file's.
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
        time: in seconds from any start.
        doubts: what had to be guessed of its size and place.
        fault: why it cannot be read.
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
    time: float
    doubts: tuple[str, ...]
    fault: str = ""

    @property
    def normal(self) -> np.ndarray:
        """The unit vector that makes the frame's axes right-handed."""
        normal = np.cross(*self.axes)
        return normal / np.linalg.norm(normal)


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


def _frames(header: Any, file: Path, max_voxels: int | None) -> Iterator[Frame]:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    if "Rows" not in header and (not kind or "Image Storage" in kind.name):
        raise InputError("truncated or damaged: it has no image")
    if "Rows" not in header or (kind and "Spectroscopy" in kind.name):
        return
    count = int(header.get("NumberOfFrames") or 1)
    check_size([header.Columns, header.Rows, count], max_voxels)
    if count > 1 and "TotalPixelMatrixColumns" in header:
        yield _slide(_frame(header, Tags(header, 0), file, 0), header, count)
        return
    for index in range(count):
        tags = Tags(header, index)
        frame = _frame(header, tags, file, index)
        if count > 1 and (frame.position is None or not header.get("PerFrameFunctionalGroupsSequence")):
            frame = _placed_by_offset(frame, header, tags)
        if "MOSAIC" in frame.kind:
            yield from _tiles(frame, header, tags)
        else:
            yield frame


def _frame(header: Any, tags: Tags, file: Path, index: int) -> Frame:
    maker, modality = str(header.get("Manufacturer", "")).upper(), header.get("Modality")
    sizes, doubt = pixel_size(tags)
    # Ultrasound has a world of its own, and seldom says where the patient lies in it.
    world = "Volume" if tags.get("ImagePositionVolume") and not tags.get("ImagePositionPatient") else "Patient"
    directions = np.array(tags.get(f"ImageOrientation{world}") or np.eye(2, 3), np.float64).reshape(2, 3)
    position = tags.get(f"ImagePosition{world}")
    slope, intercept = tags.number("RescaleSlope", "DoseGridScaling") or 1.0, tags.number("RescaleIntercept")
    if modality == "MR" and "PHILIPS" in maker and (scale := tags.private(_PHILIPS_SLOPE, "<f4")) > 0:
        # Philips' rescale is for display. These values, which dcm2niix gives too, compare across frames and scans.
        slope, intercept = 1 / scale, intercept / (slope * scale)
    words = tags.get("FrameType", "ImageType") or []
    kind = [words] if isinstance(words, str) else list(words)
    kind += filter(None, [tags.get("ComplexImageComponent", "DataType"), "SEGMENTATION" * (modality == "SEG")])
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
        time_step=(tags.number("FrameTime") or _mean_step(tags) or timed * tags.number("RepetitionTime")) / 1000,
        time=tags.number("TemporalPositionTimeOffset") or tags.number(*_TIMES) / 1000,
        doubts=(f"{doubt}; {SIZE_HINT}",) if doubt else (),
    )


def _mean_step(tags: Tags) -> float:
    """The milliseconds between the frames of a film that lists each step, from a first of 0."""
    steps = np.ravel(tags.get("FrameTimeVector") or 0)[1:]
    return float(steps.mean()) if steps.size else 0.0


def _placed_by_offset(frame: Frame, header: Any, tags: Tags) -> Frame:
    """Dose grids, SPECT, OCT and captures give at most the first frame's position. Frames with times are a film."""
    place, film = tags.number("InStackPositionNumber"), tags.get(*_FILM, "TimeSliceVector") or frame.moment
    if offsets := header.get("GridFrameOffsetVector") or header.get("SliceLocationVector"):
        offset = float(offsets[frame.index]) - float(offsets[0])
    elif not tags.get(*_FILM) and (place or (frame.pitch and not frame.moment) or header.get("Modality") == "OPT"):
        slices = header.get("SliceVector")
        pitch, frame = _pitch(frame, tags.number("SpacingBetweenSlices"))
        offset = pitch * (int(place or (slices[frame.index] if slices else frame.index + 1)) - 1)
        if not _is_raster(tags, Tags(header, 0)):
            frame = replace(frame, fault="its B-scans are radial or circular, so they make no regular volume")
    else:
        doubt = "it does not say whether its frames are slices or times, and they are taken as times"
        return frame if film else replace(frame, doubts=(*frame.doubts, doubt))
    return replace(frame, position=(np.zeros(3) if frame.position is None else frame.position) + offset * frame.normal)


def _pitch(frame: Frame, stated: float) -> tuple[float, Frame]:
    """The distance between slices that have no positions, and the frame with a doubt if that is a guess."""
    if stated:
        return stated, frame
    doubt = f"it states no distance between slices, so {'their thickness' if frame.thickness else '1 mm'} is taken"
    return frame.thickness or 1.0, replace(frame, doubts=(*frame.doubts, f"{doubt}; {SIZE_HINT}"))


def _is_raster(tags: Tags, first: Tags) -> bool:
    """Whether a B-scan's line on the photograph of the eye, if it has one, runs as the first one's does."""
    lines = [np.reshape(one.get("ReferenceCoordinates") or np.zeros(4), (-1, 2)) for one in (tags, first)]
    ours, theirs = (line[-1] - line[0] for line in lines)
    straight = tags.get("OphthalmicImageOrientation") != "NONLINEAR"
    return straight and bool(np.linalg.norm(ours - theirs) <= 0.02 * np.linalg.norm(theirs))


def _slide(tile: Frame, header: Any, count: int) -> Frame:
    shape = int(header.TotalPixelMatrixColumns), int(header.TotalPixelMatrixRows)
    needed = np.ceil(np.divide(shape, tile.shape)).prod()
    whole = header.get("DimensionOrganizationType") == "TILED_FULL" and count == needed
    fault = "a slide is read only if its tiles fill one plane in order (TILED_FULL); convert it to OME-TIFF"
    return replace(tile, shape=shape, fault="" if whole else fault)


def _pitch_in_protocol(header: Any) -> float:
    """The distance between the first two slices in Siemens' list, which leaves out coordinates that are 0."""
    text = header[_SIEMENS_PROTOCOL].value if _SIEMENS_PROTOCOL in header else b""
    places = np.zeros((2, 3))
    for index, axis, value in re.findall(rb"asSlice\[([01])]\.sPosition\.d(Sag|Cor|Tra)\s*=\s*(\S+)", text or b""):
        places[int(index), (b"Sag", b"Cor", b"Tra").index(axis)] = float(value)
    return math.dist(*places)


def _tiles(frame: Frame, header: Any, tags: Tags) -> Iterator[Frame]:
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
    pitch, frame = _pitch(frame, frame.pitch or _pitch_in_protocol(header))
    step = frame.normal * pitch * (1 if normal is None else np.sign(frame.normal @ normal))
    shape = frame.shape[0] // side, frame.shape[1] // side
    corner = frame.position + np.subtract(frame.shape, shape) / 2 @ frame.axes
    for index in range(count):
        yield replace(frame, index=index, tiles=side, shape=shape, position=corner + index * step)
