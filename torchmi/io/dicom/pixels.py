"""The stored values of a file, through pydicom, or through imagecodecs where that has no decoder."""

from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.dicom.tags import library
from torchmi.io.files import cause_of

_JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"
_HIGH_THROUGHPUT = tuple(f"1.2.840.10008.1.2.4.{number}" for number in (201, 202, 203))


def read_pixels(path: Path, indices: bool) -> np.ndarray:
    """(frames, rows, columns, C) stored values."""
    pydicom = library()
    try:
        dataset = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little = dataset.original_encoding
            dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" + ("" if implicit else ".1" if little else ".2")
        syntax, count = dataset.file_meta.TransferSyntaxUID, int(dataset.get("NumberOfFrames") or 1)
        ours = syntax in _HIGH_THROUGHPUT or (syntax == _JPEG_EXTENDED and dataset.BitsStored > 8)
        pixels: Any = _decode(dataset, count) if ours else dataset.pixel_array
        if dataset.get("PhotometricInterpretation") == "PALETTE COLOR" and not indices:
            pixels = pydicom.pixels.apply_color_lut(pixels, dataset)
        elif dataset.get("ModalityLUTSequence"):
            pixels = pydicom.pixels.apply_modality_lut(pixels, dataset)
    except Exception as error:
        if "missing dependencies" in str(error):
            raise InputError(f"{syntax.name} needs python-gdcm or pylibjpeg: pip install 'torchmi[formats]'") from error
        if isinstance(error, NotImplementedError) and "(0002,0010)" in str(error):
            raise InputError(f"{path.name} is compressed as {syntax.name}, which is not read") from error
        raise InputError(cause_of(error, f"{path.name} is truncated or damaged")) from error
    return pixels.reshape(count, dataset.Rows, dataset.Columns, -1).astype(pixels.dtype.newbyteorder("="), copy=False)


def _decode(dataset: Any, count: int) -> np.ndarray:
    from imagecodecs import jpeg2k_decode, jpeg8_decode

    pydicom, is_jpeg = library(), dataset.file_meta.TransferSyntaxUID == _JPEG_EXTENDED
    streams = list(pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=count))
    # The decoders fill in what is missing.
    if len(streams) != count or not all(b"\xff\xd9" in stream[-10:] for stream in streams):
        raise ValueError("a compressed frame has no end")
    pixels = np.stack([jpeg8_decode(stream) if is_jpeg else jpeg2k_decode(stream) for stream in streams])
    # A stream need not agree with the header on whether its values have a sign.
    spare = dataset.BitsAllocated - dataset.BitsStored
    pixels = pixels.astype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}") << spare >> spare
    if dataset.PhotometricInterpretation == "YBR_FULL" and not is_jpeg:
        return pydicom.pixels.convert_color_space(pixels, "YBR_FULL", "RGB")
    return pixels
