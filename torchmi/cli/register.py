"""torchmi register"""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from torchmi.cli.console import DONE, DOUBTFUL, compile_note, progress_bar, say
from torchmi.cli.options import Parser, add_registration, make_job, parse_registration
from torchmi.cli.start import quick_start
from torchmi.io import layout
from torchmi.io.files import expanded, is_picture
from torchmi.results.report import worker


def main(argv: Sequence[str]) -> int:
    """Register one pair, or one series."""
    parser = Parser("register", "FIXED MOVING -o OUT", "Align MOVING to FIXED. The defaults need no tuning.")
    parser.add_argument("fixed", help="the image that stays: a file, or a folder of DICOM slices")
    parser.add_argument("moving", help="the image to align; a 4-D series is aligned volume by volume")
    parser.flag("output", "the folder for the result", "-o", required=True, metavar="OUT")
    parser.switch("overwrite", "replace a result that is already in OUT")
    parser.flag(
        "landmarks",
        "two tables of paired world points, which give the starting pose",
        nargs=2,
        metavar=("FIXED_POINTS", "MOVING_POINTS"),
    )
    parser.switch("lps", "the landmarks are LPS, as ITK and ANTs have them, unless their files say")
    add_registration(parser)
    arguments = parse_registration(parser, argv)

    files, loaded = {"fixed": arguments.fixed, "moving": arguments.moving}, {}
    if arguments.landmarks:
        from torchmi.io.points import check_not_for_pictures, read_points

        files["fixed_landmarks"], files["moving_landmarks"] = arguments.landmarks
        tables = [read_points(name, arguments.encoding, arguments.lps) for name in arguments.landmarks]
        for table, image in zip(tables, (arguments.fixed, arguments.moving), strict=True):
            check_not_for_pictures(table, is_picture(expanded(image)))
        loaded["landmarks"] = tuple(table.points for table in tables)
    job = make_job(arguments, loaded, **files)
    output = expanded(arguments.output)
    layout.check_folder(output, layout.as_inputs(job.files.values()), arguments.overwrite)

    draw_here = arguments.no_report or "matplotlib.figure" in sys.modules
    with (
        nullcontext() if draw_here else worker.standby(),
        progress_bar(arguments.quiet) as progress,
        compile_note(arguments.quiet),
    ):
        if "torch" not in sys.modules:
            quick_start(2 if is_picture(expanded(arguments.fixed)) else 3)
        result = job.run(progress)
        progress("writing", 1.0)
        result.save(output, arguments.overwrite, report=not arguments.no_report)
    if not arguments.quiet:
        written = ", ".join(sorted(layout.own_files(output), key=layout.NAMES.index))
        print(f"{result.status}: wrote {written} in {output}")
        if (large := (getattr(result, "plan", None) or {}).get("large")) and large["reduction"] > 1.2:
            say(f"fitted down to level {large['level']}, on voxels {large['reduction']:g} times the finest")
        if result.uncertainty is not None:
            print(f"uncertainty: {result.uncertainty:.2g} {result.fixed.grid.unit}")
    if result.status != "ok":
        say(f"the result is doubtful: {result.reason}")
    return DONE if result.status == "ok" else DOUBTFUL
