"""torchmi template"""

from collections.abc import Sequence
from functools import partial

from torchmi.cli.groups import in_order, parse_group, run_group
from torchmi.cli.options import Parser


def main(argv: Sequence[str]) -> int:
    """Build a template."""
    parser = Parser("template", "IMAGE ... -o OUT", "Average images in their average pose, size and shape.")
    parser.add_argument("images", nargs="+", help="two or more images, or a folder of them")
    parser.flag("rounds", "of registering and averaging (default: 3, or 2 if linear)", type=int, metavar="N")
    arguments = parse_group(parser, argv, "velocity")

    from torchmi.groups.template import build_template

    images = in_order(arguments.images) if len(arguments.images) == 1 else arguments.images
    return run_group(partial(build_template, images, rounds=arguments.rounds), arguments)
