"""torchmi segment"""

from collections.abc import Sequence
from functools import partial

from torchmi.cli.groups import parse_group, run_group
from torchmi.cli.options import Parser


def main(argv: Sequence[str]) -> int:
    """Label an image from atlases."""
    usage = "TARGET --images IMAGE ... --labels LABELS ... -o OUT"
    parser = Parser("segment", usage, "Label TARGET by the votes of labelled images, each where it matches best.")
    parser.add_argument("target", help="the image to label")
    parser.flag("images", "the atlases' images", nargs="+", required=True, metavar="IMAGE")
    parser.flag("labels", "their labels, in the same order", nargs="+", required=True, metavar="LABELS")
    arguments = parse_group(parser, argv, "bspline")

    from torchmi.groups.fusion import segment

    return run_group(partial(segment, arguments.target, arguments.images, arguments.labels), arguments)
