"""The tags of one frame, wherever its kind of file keeps them."""

from typing import Any

import numpy as np

from torchmi.io.files import require

_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence", "FrameContentSequence"),
    *("PixelValueTransformationSequence", "MREchoSequence", "MRTimingAndRelatedParametersSequence"),
    *("MRImageFrameTypeSequence", "CTImageFrameTypeSequence", "PETFrameTypeSequence"),
    *("CardiacSynchronizationSequence", "MRDiffusionSequence", "FramePixelDataPropertiesSequence"),
    *("PlanePositionVolumeSequence", "PlaneOrientationVolumeSequence", "TemporalPositionSequence"),
    *("ImageDataTypeSequence", "OphthalmicFrameLocationSequence"),
)
_SIZES = ("PixelSpacing", "ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")
_PHILIPS_FRAME = 0x2005140F
_CENTIMETRES = 3


def library() -> Any:
    """pydicom, or the line that says how to install it."""
    return require("pydicom", "formats", "DICOM")


class Tags:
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


def pixel_size(tags: Tags) -> tuple[np.ndarray, str]:
    """The millimetres between columns and between rows, and what is guessed of them."""
    for name in _SIZES:
        # These have the distance between rows first.
        if (sizes := np.resize(np.array(tags.get(name) or 0, np.float64), 2)[::-1]).all():
            return sizes, ""
    regions = [
        (10 * abs(region.PhysicalDeltaX), 10 * abs(region.PhysicalDeltaY))
        for region in sorted(tags.get("SequenceOfUltrasoundRegions") or [], key=_area, reverse=True)
        # The others are traces against time.
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
        and region.get("PhysicalDeltaX")
        and region.get("PhysicalDeltaY")
    ]
    if regions:
        doubt = "its ultrasound regions differ in scale, and the largest one's is taken"
        return np.array(regions[0]), "" if np.allclose(regions, regions[0], rtol=1e-3) else doubt
    down, across = np.resize(np.array(tags.get("PixelAspectRatio") or 1, np.float64), 2)
    return np.array([1, down / across if down and across else 1]), "it states no pixel size, so a pixel is 1 mm wide"


def _area(region: Any) -> int:
    ends = [[region.get(f"RegionLocation{end}") or 0 for end in (f"Min{axis}0", f"Max{axis}1")] for axis in "XY"]
    return int(np.diff(ends).prod())
