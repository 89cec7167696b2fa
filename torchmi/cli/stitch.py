"""torchmi stitch"""

from collections.abc import Sequence
from functools import partial
from typing import get_args

from torchmi.cli.groups import in_order, parse_group, run_group
from torchmi.cli.options import Parser, number
from torchmi.groups import stage
from torchmi.io.files import suffix_of


def main(argv: Sequence[str]) -> int:
    """Stitch a mosaic."""
    parser = Parser("stitch", "TILES -o OUT", "Place overlapping tiles, and blend them into a mosaic.")
    parser.add_argument(
        "tiles",
        nargs="+",
        help="Fiji's TileConfiguration.txt, or a table with the columns file, x, y and perhaps z; "
        "or tiles or their folder, which --grid or their headers place",
    )
    parser.flag("unit", "of a table's positions, such as px or um (default: mm if pixels have a size, else px)")
    parser.flag("grid", "the tiles lie in so many rows and columns", nargs=2, type=int, metavar=("ROWS", "COLUMNS"))
    shared = "of a grid, the share of a tile that overlaps the next; or one across and one down (default: 0.1)"
    parser.flag("overlap", shared, nargs="+", type=number, default=[0.1], metavar="SHARE")
    orders = get_args(stage.Order)
    parser.flag("order", f"of a grid's tiles: {', '.join(orders)}", choices=orders, default="rows", metavar="NAME")
    light = "divide by an image of the illumination, or by one estimated from the overlaps"
    parser.flag("flat_field", light, nargs="?", const="estimate", metavar="IMAGE")
    parser.switch("zarr", "write the mosaic as OME-Zarr")
    arguments = parse_group(parser, argv, "translation")

    from torchmi.groups.stitching import stitch

    files = in_order(arguments.tiles)
    own = {name: arguments[name] for name in ("unit", "grid", "overlap", "order", "zarr", "encoding")}
    own["flat_field"] = arguments.flat_field == "estimate" or arguments.flat_field or False
    is_listing = len(files) == 1 and suffix_of(files[0]) in stage.SUFFIXES
    return run_group(partial(stitch, files[0] if is_listing else files, **own), arguments)
