"""The XML that describes the images of an OME-TIFF, in the file itself or in another of its set."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchmi.errors import InputError
from torchmi.io.files import is_tiff
from torchmi.io.voxels import Stated, millimetres, seconds


@contextmanager
def opened(path: Path, plain_if_alone: bool) -> Iterator[tuple[Any, list[Stated]]]:
    """A tifffile file, and if it is OME's, what is stated of each of its series."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        root = ElementTree.fromstring(file.ome_metadata or "<OME/>")
        if not file.is_ome or file.is_mmstack or file.is_shaped:
            yield file, [*map(_stated, root.findall("{*}Image"))]
            return
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        other = path.parent / pointer.get("MetadataFile", "")
        if other.is_file():
            root = _part_of_set(other, root.get("UUID"), path.name)
        elif not plain_if_alone:
            raise InputError(f"its axes and sizes are in {other.name}, which is missing; --axes reads its pages alone")
    # tifffile passes over some images, so each series must tell which one it is.
    images = {str(index): (image, image.get("Name", "")) for index, image in enumerate(root.findall("{*}Image"))}
    for key, (image, _) in images.items():
        image.set("Name", key)
    with tifffile.TiffFile(path, omexml=ElementTree.tostring(root, "unicode")) as file:
        stated = []
        for part in file.series:
            if part.kind == "ome":
                image, part.name = images[part.name]
                stated.append(_stated(image))
        yield file, stated


def _part_of_set(holder: Path, uuid: str | None, name: str) -> ElementTree.Element:
    """The XML in a companion or master file, with only the images that have planes in the file `name`."""
    import tifffile

    root = ElementTree.fromstring(tifffile.tiffcomment(holder) or "" if is_tiff(holder) else holder.read_bytes())
    for image in root.findall("{*}Image"):
        own = [one for one in image.iterfind(".//{*}UUID") if one.text == uuid or one.get("FileName") == name]
        for one in own:
            one.set("FileName", name)
        if not own:
            root.remove(image)
    if root.find("{*}Image") is None:
        raise InputError(f"{holder.name} should describe it, and does not")
    # tifffile would look for the holder's planes in the file that it has open.
    root.attrib.pop("UUID", None)
    return root


def _stated(image: ElementTree.Element) -> Stated:
    pixels = next(image.iterfind("{*}Pixels"), image)
    sizes = [
        abs(float(pixels.get(key, 0))) * (millimetres(pixels.get(f"{key}Unit", "µm")) or 0.0)
        for key in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
    ]
    time_step = float(pixels.get("TimeIncrement", 0)) * seconds(pixels.get("TimeIncrementUnit", "s"))
    firsts = [plane for plane in pixels.iterfind("{*}Plane[@DeltaT]") if plane.get("TheZ") == plane.get("TheC") == "0"]
    if not time_step and len(firsts) > 1:
        times = [float(plane.attrib["DeltaT"]) * seconds(plane.get("DeltaTUnit", "s")) for plane in firsts]
        time_step = float(np.median(np.diff(sorted(times))))
    names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    return Stated([sizes[0], sizes[1] or sizes[0], sizes[2]], time_step, names)
