"""torchmi batch"""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext

from tqdm import tqdm

from torchmi.cli.console import BAD_INPUT, DONE, DOUBTFUL, compile_note, orderly_termination, say
from torchmi.cli.options import Parser, add_registration, make_job, parse_registration
from torchmi.io.files import expanded, protect
from torchmi.io.pairs import SUMMARY, Pair, read_pairs
from torchmi.workflows.batch import Outcome, run_batch


def main(argv: Sequence[str]) -> int:
    """Register a table of pairs. The status is 2 if any failed, or else 3 if any is doubtful."""
    parser = Parser("batch", "PAIRS.csv -o OUT", "Register every pair in a table. Running it again resumes.")
    parser.add_argument(
        "pairs",
        help="columns fixed and moving; optionally name, fixed_mask, moving_mask and initial. "
        "Paths are relative to the table",
    )
    parser.flag("output", "the folder for summary.csv and one result per pair", "-o", required=True, metavar="OUT")
    parser.flag("workers", "processes on this machine (default: 1)", type=int, default=1, metavar="N")
    parser.flag("scheduler", "a Dask scheduler whose workers see the same files", metavar="ADDRESS")
    parser.switch("overwrite", "register finished pairs again")
    add_registration(parser)
    arguments = parse_registration(parser, argv)

    pairs, output = read_pairs(arguments.pairs, arguments.encoding), expanded(arguments.output)
    protect([output / SUMMARY], [arguments.pairs], overwrite=True)
    job = make_job(arguments, {})
    here = arguments.workers == 1 and not arguments.scheduler
    with (
        orderly_termination(),
        tqdm(total=len(pairs), unit="pair", disable=arguments.quiet or None) as bar,
        compile_note(arguments.quiet) if here else nullcontext(),
    ):

        def finished(pair: Pair, outcome: Outcome) -> None:
            for warning in outcome.warnings:
                say(f"{pair.name}: warning: {warning}")
            if outcome.status != "ok":
                say(f"{pair.name}: {outcome.status}: {outcome.reason}")
            bar.update()

        outcomes = run_batch(
            pairs,
            output,
            job,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            overwrite=arguments.overwrite,
            report=not arguments.no_report,
            finished=finished,
        )
    counts, resumed = Counter(outcome.status for outcome in outcomes), sum(o.resumed for o in outcomes)
    if not arguments.quiet:
        tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        print(f"{tally}{f' ({resumed} from an earlier run)' if resumed else ''}; see {output / SUMMARY}")
    return BAD_INPUT if counts["failed"] else DOUBTFUL if counts["doubtful"] else DONE
