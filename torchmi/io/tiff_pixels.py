"""From a TIFF's stored numbers to an image's voxels, for all of a page or any part of it."""

from typing import Any, NamedTuple

import numpy as np

from torchmi.objects import COLOURS

WHITE_IS_ZERO, GREY, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6
ORDER = "ZYXTCS"
NO_DATA = 42113
_JPEG = (6, 7, 33003, 33005, 34892)


class Decoded(NamedTuple):
    """Grey or RGB pixels, a letter for each axis, the names of a pixel's samples, and how unknown ones were stored."""

    pixels: np.ndarray
    named: str
    samples: tuple[str, ...]
    notes: dict[str, Any]

    @property
    def lengths(self) -> dict[str, int]:
        return dict.fromkeys(ORDER, 1) | dict(zip(self.named, self.pixels.shape, strict=True))

    def arranged(self) -> np.ndarray:
        """([Z,] Y, X[, T][, C])."""
        pixels = self.pixels.transpose([self.named.index(axis) for axis in ORDER if axis in self.named])
        return pixels.reshape(*pixels.shape[:-2], -1) if {*"CS"} <= {*self.named} else pixels

    def channel_names(self, stated: list[str]) -> list[str] | None:
        count, samples = self.lengths["C"], self.lengths["S"]
        if count * samples == 1:
            return None
        if count == 1 and len(self.samples) == samples:
            return list(self.samples)
        if samples == 1 and len(set(stated)) == count and all(stated):
            return stated
        return [*map(str, range(count * samples))]


class Meaning(NamedTuple):
    """What a page's numbers stand for.

    Args:
        as_stored: its table or inversion is only for display.
        indices: a palette's indices and the no-data value are wanted as they are.
    """

    photometric: int
    bits: int
    colormap: np.ndarray | None
    samples: tuple[str, ...]
    no_data: float | None
    as_stored: bool
    indices: bool

    @classmethod
    def of(cls, file: Any, page: Any, indices: bool) -> "Meaning":
        # ImageJ's tables and inversions are for display, and a stored array of booleans is meant as it is.
        as_stored = file.is_imagej or file.is_ome or (file.is_shaped and page.dtype == np.bool_)
        stated = str(page.tags.valueof(NO_DATA, "")).strip()
        no_data = float(stated.replace(",", ".")) if stated else None
        colormap = page.colormap if page.photometric == PALETTE else None
        return cls(
            int(page.photometric), page.bitspersample, colormap, _sample_names(page), no_data, as_stored, indices
        )

    @property
    def palette(self) -> np.ndarray | None:
        """(entries, 3) bytes."""
        if self.colormap is None:
            return None
        return (self.colormap >> 8 if self.colormap.max() > 255 else self.colormap).astype(np.uint8).T

    def decode(self, pixels: np.ndarray, named: str, shown: np.ndarray | None) -> Decoded:
        """Of stored numbers, which may be changed, and their (rows, columns) in a page of transparency."""
        if pixels.dtype.kind == "c":
            pixels = np.abs(pixels)
        unknown, samples = self._unknown(pixels, named, shown), self.samples
        notes: dict[str, Any] = {} if self.no_data is None else {"no_data": self.no_data}
        if pixels.dtype == np.bool_ or (self.bits < 8 and self.photometric != PALETTE):
            pixels = pixels.astype(np.uint8) * np.uint8(255 // (2**self.bits - 1))
        if self.photometric == WHITE_IS_ZERO and pixels.dtype == np.uint8 and not self.as_stored:
            pixels = 255 - pixels
        if self.palette is not None and "S" not in named and not (self.indices or self.as_stored):
            pixels, named, samples = self.palette[pixels], named + "S", COLOURS[:3]
            unknown, notes = unknown[..., None], {}
        if not self.indices and unknown.any():
            notes["stored_dtype"] = pixels.dtype.name
            pixels = pixels.astype(np.promote_types(pixels.dtype, np.float32), copy=False)
            np.copyto(pixels, np.nan, where=unknown)
        return Decoded(pixels, named, samples, notes)

    def _unknown(self, pixels: np.ndarray, named: str, shown: np.ndarray | None) -> np.ndarray:
        """Where GDAL's no-data value or a page of transparency says that nothing is known."""
        unknown = np.array(False)
        if (value := self.no_data) is not None:
            with np.errstate(over="ignore"):
                unknown = pixels == value
            if pixels.dtype == np.float32 and 3.4e38 < abs(value) < np.inf:
                # The ends of float32 are often spelled with too few digits.
                unknown = pixels * np.sign(value) > 3.4e38
            if self.photometric in (RGB, YCBCR) and "S" in named:
                # A colour that lacks red is still a colour.
                unknown = unknown.all(named.index("S"), keepdims=True)
        if shown is not None:
            unknown = unknown | np.expand_dims(shown == 0, [at for at, axis in enumerate(named) if axis not in "YX"])
        return unknown


def needs_pillow(page: Any) -> bool:
    """Whether it has ink or Lab colours, which tifffile leaves as they are stored."""
    kind = page.photometric
    return page.samplesperpixel > 2 and kind not in (GREY, RGB) and not (kind == YCBCR and page.compression in _JPEG)


def _sample_names(page: Any) -> tuple[str, ...]:
    base: tuple[str, ...] = COLOURS[:3] if page.photometric in (RGB, YCBCR) else ("grey",)
    count, alpha = page.samplesperpixel, tuple(page.extrasamples) in ((1,), (2,))
    if count == len(base) + 1 and (alpha or not len(page.extrasamples)):
        return (*base, "alpha")
    base = base if len(base) > 1 else ()
    return (*base, *map(str, range(len(base), count)))
