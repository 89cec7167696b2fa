"""torchmi apply"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jsonargparse import Namespace

from torchmi.cli.console import DONE, compile_note, orderly_termination
from torchmi.cli.options import READING, Parser, add_reading, number
from torchmi.errors import InputError
from torchmi.io import layout, points
from torchmi.io.files import PICTURE_SUFFIXES, expanded, is_ome_tiff_name, is_zarr_name, protect, stem_of, suffix_of
from torchmi.io.geojson import is_geojson

if TYPE_CHECKING:
    from torchmi.image import Grid, Image

_IMAGE_FLAGS = ("labels", "inverse", "header_only", "antialias")


def main(argv: Sequence[str]) -> int:
    """Apply a result to an image or to a table of points."""
    parser = Parser("apply", "OUT INPUT -o FILE", "Bring INPUT from the moving image's world into the fixed image's.")
    parser.add_argument("transform", metavar="OUT", help="a result folder, or a transform file")
    parser.add_argument(
        "input", help="an image, a series, points in a .csv, .tsv, .txt, .fcsv or .mrk.json, or a .geojson"
    )
    parser.flag(
        "output",
        "the file to write; .ome.zarr, and a large image's .tif, are streamed and resume",
        "-o",
        required=True,
        metavar="FILE",
    )
    parser.switch("overwrite", "replace FILE if it exists")
    parser.switch("labels", "copy the nearest voxel, keeping dtype and values exactly")
    parser.switch("inverse", "go from the fixed image's world onto the moving image's grid")
    parser.switch("header_only", "change the header's matrix and leave the voxels alone")
    parser.switch("antialias", "first blur away the detail that a coarser grid cannot hold")
    parser.flag("then", "a further result to pass through; repeat it for a chain", action="append", metavar="OUT")
    parser.flag("reference", "an image with the output's grid (default: the result's, else INPUT's)", metavar="IMAGE")
    parser.flag("reference_level", "the level of that image's pyramid", metavar="N")
    parser.flag("degree", "of the interpolating B-spline, 0 to 5 (default: 3)", type=int, default=3)
    parser.flag("fill", "the value out of view (default: 0, or the background)", type=number, metavar="VALUE")
    parser.flag(
        "intent",
        "what INPUT's last axis holds, in place of what it says: series; vector, ras-vector, voxel-vector or "
        "fsl-vector; tensor, lps-tensor, fsl-tensor or mrtrix-tensor",
        metavar="NAME",
    )
    parser.flag("bvecs", "INPUT's b-vectors, which are turned and written beside FILE as .bvec", metavar="BVEC")
    parser.flag("points_in", "the image in whose world the points lie", choices=("fixed", "moving"))
    parser.switch("lps", "the points are LPS, as ITK and ANTs have them, unless their file says")
    parser.flag("marked_on", "the picture whose pixels the points count, if not the one registered", metavar="IMAGE")
    parser.flag("workers", "processes that share the tiles (default: 1)", type=int, default=1, metavar="N")
    parser.flag("scheduler", "a Dask scheduler whose workers see the same files", metavar="ADDRESS")
    add_reading(parser)
    arguments = parser.parse_args(list(argv))

    chain = [expanded(name) for name in (arguments.transform, *(arguments.then or ()))]
    inputs = [
        arguments.input,
        *filter(None, [arguments.reference, arguments.bvecs, arguments.marked_on]),
        *layout.files_behind(chain),
    ]
    output = expanded(arguments.output)
    protect([output, *([_bvecs_beside(output)] if arguments.bvecs else [])], inputs, arguments.overwrite)
    if is_geojson(arguments.input):
        _to_annotations(arguments, chain, output)
    else:
        (_to_points if suffix_of(Path(arguments.input)) in points.SUFFIXES else _to_image)(arguments, chain, output)
    return DONE


def _bvecs_beside(output: Path) -> Path:
    return output.with_name(f"{stem_of(output)}.bvec")


def _grid_of(name: str | None, arguments: Namespace, **reading: Any) -> "Grid | None":
    from torchmi.io.images import open_image

    return open_image(name, "stored", arguments.max_voxels, **reading).grid if name else None


def _to_annotations(arguments: Namespace, chain: list[Path], output: Path) -> None:
    others = ("labels", "header_only", "antialias", "intent", "bvecs", "level", "lps")
    if any(arguments[flag] for flag in others) or arguments.spacing not in (None, "pixels"):
        raise InputError(
            "annotations count pixels at full resolution, and take no --spacing, --level or flag for images"
        )
    if arguments.inverse and arguments.points_in:
        raise InputError("--inverse and --points-in each give the direction: choose one")

    from torchmi.results.points import move_annotations

    points_in: Any = arguments.points_in or ("fixed" if arguments.inverse else "moving")
    grids = (_grid_of(name, arguments) for name in (arguments.reference, arguments.marked_on))
    move_annotations(chain, arguments.input, output, points_in, *grids)


def _to_points(arguments: Namespace, chain: list[Path], output: Path) -> None:
    if arguments.points_in is None or any(arguments[flag] for flag in (*_IMAGE_FLAGS, "intent", "bvecs", "level")):
        raise InputError(
            "points take their direction from --points-in fixed or --points-in moving, "
            "and no --inverse, --labels, --header-only or other flag for images"
        )
    table = points.read_points(arguments.input, arguments.encoding, arguments.lps)

    from torchmi.io.voxels import parse_spacing
    from torchmi.results.chain import link_up
    from torchmi.results.points import apply_to_points, link_pixels

    reference, marked = (_grid_of(name, arguments) for name in (arguments.reference, arguments.marked_on))
    if pixels := arguments.spacing == "pixels" or marked is not None:
        link = link_pixels(chain, table.points, arguments.points_in, marked, reference)
    else:
        link = link_up(chain, reference, None)
    if link.transform.batch is not None:
        raise InputError("the result of a series gives each point one place per volume; use apply_to_points")
    points.check_not_for_pictures(table, pixels or any(grid and grid.picture for grid in (link.fixed, link.moving)))
    start, sizes = link.fixed if arguments.points_in == "fixed" else link.moving, np.ones(1)
    if start and start.unit == "px" and layout.is_result(chain[-1 if arguments.points_in == "fixed" else 0]):
        link_pixels(link, table.points, arguments.points_in)
    if arguments.spacing not in (None, "pixels"):
        if pixels or (start and start.unit == "px"):
            raise InputError("these points are counted in pixels, which --spacing cannot give a size; leave it out")
        sizes = parse_spacing(arguments.spacing, table.points.shape[1])
    table.write(
        apply_to_points(link, table.points * sizes, points_in=arguments.points_in, pixels=pixels) / sizes, output
    )


def _streams(arguments: Namespace, chain: list[Path], image: "Image", reference: "Grid | None", output: Path) -> bool:
    """Whether to write tile by tile. A small image's TIFF stays the plain file of floats that any program opens."""
    from torchmi.io.components import INTENTS
    from torchmi.io.tiled.lazy import LARGE, LazyImage
    from torchmi.io.tiled.writer import is_tiled_name
    from torchmi.results.apply import prepared

    is_spread = arguments.workers != 1 or arguments.scheduler
    if arguments.workers < 1 or (arguments.workers > 1 and arguments.scheduler):
        raise InputError("--workers is at least 1, and a --scheduler brings its own: choose one")
    if (
        not is_tiled_name(output)
        or arguments.header_only
        or arguments.intent
        or arguments.bvecs
        or image.intent in INTENTS
    ):
        if is_spread:
            raise InputError("--workers and --scheduler share the tiles of a plain image, written to .ome.zarr or .tif")
        return False
    if (
        is_spread
        or is_zarr_name(output)
        or (isinstance(image, LazyImage) and (image.is_large or (is_ome_tiff_name(output) and image.is_tiled)))
    ):
        return True
    with warnings.catch_warnings(action="ignore"):
        grid = prepared(chain, image, reference, arguments.inverse, is_checked=False)[2]
    return math.prod((*grid.shape, *image.shape[image.ndim :])) > LARGE[False]


def _to_tiles(arguments: Namespace, chain: list[Path], image: "Image", reference: "Grid | None", output: Path) -> None:
    from torchmi.results.apply import check_choices, prepared
    from torchmi.results.stream import stream, terminal_bar
    from torchmi.workflows.workers import in_processes, on_cluster

    check_choices(arguments.labels, arguments.antialias)
    options = {name: arguments[name] for name in ("labels", "antialias", "degree", "fill")}
    if arguments.scheduler:
        options["run"] = partial(on_cluster, scheduler=arguments.scheduler, folder=output.absolute().parent)
    elif arguments.workers > 1:
        options["run"] = partial(in_processes, workers=arguments.workers)
    with orderly_termination(), compile_note(quiet=False), terminal_bar() as progress:
        stream(*prepared(chain, image, reference, arguments.inverse), output, progress=progress, **options)


def _to_image(arguments: Namespace, chain: list[Path], output: Path) -> None:
    if arguments.points_in or arguments.lps or arguments.marked_on:
        raise InputError(
            f"--marked-on, --points-in and --lps are for tables, whose names end in {', '.join(points.SUFFIXES)}"
        )

    from torchmi.io import pictures, tiff
    from torchmi.io.bvecs import write_bvecs
    from torchmi.io.images import check_name, open_image, save
    from torchmi.io.nifti import header_notes
    from torchmi.io.tiled.lazy import LazyImage
    from torchmi.io.voxels import is_colour
    from torchmi.results.apply import apply, apply_to_bvecs

    check_name(output)
    if arguments.header_only and (suffix_of(output) in PICTURE_SUFFIXES or is_zarr_name(output)):
        raise InputError("a picture has no matrix in its header; write .nii.gz, or drop --header-only")
    channel = arguments.channel or ("stored" if arguments.labels else "all")
    reading = {name: arguments[name] for name in (*READING, "max_voxels")}
    may_stream = is_zarr_name(output) or is_ome_tiff_name(output) or arguments.workers > 1 or arguments.scheduler
    image = open_image(arguments.input, channel, lazy=bool(may_stream), **reading)
    reference = _grid_of(arguments.reference, arguments, level=arguments.reference_level)
    if _streams(arguments, chain, image, reference, output):
        _to_tiles(arguments, chain, image, reference, output)
        return
    if isinstance(image, LazyImage) and not image.is_large:
        image = image.loaded()
    options = {name: arguments[name] for name in (*_IMAGE_FLAGS, "degree", "fill", "intent")}
    with compile_note(quiet=False):
        moved = apply(chain, image, reference=reference, **options)
    bvecs = None
    if arguments.bvecs:
        # A new header takes the voxel axes along, and the b-vectors with them.
        onto = moved.grid if arguments.header_only else reference
        bvecs = apply_to_bvecs(chain, arguments.bvecs, image, reference=onto, inverse=arguments.inverse)
    # Few programs show colour that is not whole numbers, and of the pictures only a TIFF holds fractions.
    to_picture = suffix_of(output) in PICTURE_SUFFIXES
    # Without a no-data value, only NaN can mark what is unknown.
    needs_nan = "stored_dtype" in image.metadata and "no_data" not in image.metadata
    whole = is_colour(image) and (to_picture or not image.grid.picture) and not needs_nan
    if not (arguments.labels or arguments.header_only) and (
        whole or (to_picture and suffix_of(output) not in tiff.SUFFIXES)
    ):
        rounded = pictures.rounded_like(moved, image)
        if rounded is not None:
            warnings.warn(f"{output}: rounded to the input's {8 * rounded.itemsize} bits", stacklevel=1)
            moved = moved.with_data(rounded)
    if arguments.reference:
        space = header_notes(Path(arguments.reference)).get("space", 1)
    else:
        end, role = (chain[0], "moving") if arguments.inverse else (chain[-1], "fixed")
        space = layout.read_record(end)["grids"][role].get("space", 1) if layout.is_result(end) else 1
    save(moved, output, space=space)
    if bvecs is not None:
        write_bvecs(bvecs, _bvecs_beside(output))
