"""torchmi apply"""

import warnings
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import Namespace

from torchmi.cli.console import DONE, compile_note
from torchmi.cli.links import NamedChain, add_chain, read_chain
from torchmi.cli.options import READING, Parser, add_reading, number
from torchmi.errors import InputError
from torchmi.io import points
from torchmi.io.files import PICTURE_SUFFIXES, expanded, protect, stem_of, suffix_of

_IMAGE_FLAGS = ("labels", "inverse", "header_only", "antialias", "modulate")


def main(argv: Sequence[str]) -> int:
    """Apply a result to an image or to a table of points."""
    parser = Parser("apply", "OUT INPUT -o FILE", "Bring INPUT from the moving image's world into the fixed image's.")
    add_chain(parser)
    parser.add_argument("input", help="an image, a series, or points in a .csv, .tsv, .txt, .fcsv or .mrk.json")
    parser.flag("output", "the file to write", "-o", required=True, metavar="FILE")
    parser.switch("overwrite", "replace FILE if it exists")
    parser.switch("labels", "copy the nearest voxel, keeping dtype and values exactly")
    parser.switch("inverse", "go from the fixed image's world onto the moving image's grid")
    parser.switch("header_only", "change the header's matrix and leave the voxels alone")
    parser.switch("antialias", "first blur away the detail that a coarser grid cannot hold")
    parser.switch("modulate", "multiply by the Jacobian, so that amounts are kept")
    parser.flag("reference", "an image with the output's grid (default: the result's, else INPUT's)", metavar="IMAGE")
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
    add_reading(parser)
    arguments = parser.parse_args(list(argv))

    chain = read_chain(arguments)
    inputs = [arguments.input, *filter(None, [arguments.reference, arguments.bvecs]), *chain.files]
    output = expanded(arguments.output)
    protect([output, *([_bvecs_beside(output)] if arguments.bvecs else [])], inputs, arguments.overwrite)
    (_to_points if suffix_of(Path(arguments.input)) in points.SUFFIXES else _to_image)(arguments, chain, output)
    return DONE


def _bvecs_beside(output: Path) -> Path:
    return output.with_name(f"{stem_of(output)}.bvec")


def _to_points(arguments: Namespace, chain: NamedChain, output: Path) -> None:
    if arguments.points_in is None or any(arguments[flag] for flag in (*_IMAGE_FLAGS, "intent", "bvecs")):
        raise InputError(
            "points take their direction from --points-in fixed or --points-in moving, "
            "and no --inverse, --labels, --header-only or other flag for images"
        )
    table = points.read_points(arguments.input, arguments.encoding, arguments.lps)

    from torchmi.io.transforms import as_grid
    from torchmi.results.apply import apply_to_points, link_up

    link = link_up(chain.links, as_grid(arguments.reference), None)
    if link.transform.batch is not None:
        raise InputError("the result of a series gives each point one place per volume; use apply_to_points")
    points.check_not_for_pictures(table, any(grid and grid.picture for grid in (link.fixed, link.moving)))
    table.write(apply_to_points(link, table.points, points_in=arguments.points_in), output)


def _to_image(arguments: Namespace, chain: NamedChain, output: Path) -> None:
    if arguments.points_in or arguments.lps:
        raise InputError(f"--points-in and --lps are for tables, whose names end in {', '.join(points.SUFFIXES)}")

    from torchmi.io import pictures, tiff
    from torchmi.io.bvecs import write_bvecs
    from torchmi.io.images import check_name, load, save
    from torchmi.io.voxels import is_colour
    from torchmi.results.apply import apply, apply_to_bvecs

    check_name(output)
    if arguments.header_only and suffix_of(output) in PICTURE_SUFFIXES:
        raise InputError("a picture has no matrix in its header; write .nii.gz, or drop --header-only")
    channel = arguments.channel or ("stored" if arguments.labels else "all")
    reading = {name: arguments[name] for name in (*READING, "max_voxels")}
    image = load(arguments.input, channel=channel, **reading)
    reference = arguments.reference and load(arguments.reference, channel="all", max_voxels=arguments.max_voxels)
    options = {name: arguments[name] for name in (*_IMAGE_FLAGS, "degree", "fill", "intent")}
    with compile_note(quiet=False):
        moved = apply(chain.links, image, reference=reference, **options)
    bvecs = None
    if arguments.bvecs:
        # A new header takes the voxel axes along, and the b-vectors with them.
        onto = moved.grid if arguments.header_only else reference
        bvecs = apply_to_bvecs(chain.links, arguments.bvecs, image, reference=onto, inverse=arguments.inverse)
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
    save(moved, output, space=chain.space(arguments.reference, arguments.inverse))
    if bvecs is not None:
        write_bvecs(bvecs, _bvecs_beside(output))
