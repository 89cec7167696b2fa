"""torchmi sections"""

from collections.abc import Sequence
from functools import partial

from torchmi.cli.groups import in_order, parse_group, run_group
from torchmi.cli.options import Parser


def main(argv: Sequence[str]) -> int:
    """Align serial sections."""
    parser = Parser("sections", "SECTION ... -o OUT", "Align each section to its neighbours, and stack them.")
    parser.add_argument("images", nargs="+", help="2-D images in their order, a folder of them, or one stack")
    parser.flag("reference", "the section that keeps its pose, from 0 (default: none)", type=int, metavar="INDEX")
    parser.flag("thickness", "from one section to the next, as in 50nm (default: a pixel)", metavar="LENGTH")
    arguments = parse_group(parser, argv, "rigid")

    from torchmi.groups.sections import align_sections

    files, own = in_order(arguments.images), {name: arguments[name] for name in ("reference", "thickness")}
    return run_group(partial(align_sections, files if len(files) > 1 else files[0], **own), arguments)
