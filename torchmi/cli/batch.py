"""torchmi batch"""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext

from tqdm import tqdm

from torchmi.cli.console import BAD_INPUT, DONE, DOUBTFUL, compile_note, orderly_termination, say
from torchmi.cli.options import Parser, add_registration, add_workers, make_job, parse_registration
from torchmi.io.files import expanded, protect
from torchmi.io.pairs import PAGE, SUMMARY, Pair, read_pairs
from torchmi.workflows.batch import run_batch
from torchmi.workflows.outliers import STANDS_OUT, outliers
from torchmi.workflows.summary import Outcome


def main(argv: Sequence[str]) -> int:
    """Register a table of pairs. The status is 2 if any failed, or else 3 if any is doubtful."""
    parser = Parser("batch", "PAIRS.csv -o OUT", "Register every pair in a table. Running it again resumes.")
    parser.add_argument(
        "pairs",
        help="columns fixed and moving; optionally name, fixed_mask, moving_mask and initial. "
        "Paths are relative to the table",
    )
    parser.flag("output", "the folder for summary.csv and one result per pair", "-o", required=True, metavar="OUT")
    add_workers(parser)
    parser.switch("overwrite", "register finished pairs again")
    parser.flag("redo", "register only these pairs again, as with other settings", choices=("doubtful",))
    add_registration(parser)
    arguments = parse_registration(parser, argv)

    pairs, output = read_pairs(arguments.pairs, arguments.encoding), expanded(arguments.output)
    protect([output / SUMMARY, output / PAGE], [arguments.pairs], overwrite=True)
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
            redo=arguments.redo,
            report=not arguments.no_report,
            finished=finished,
        )
    counts, resumed = Counter(outcome.status for outcome in outcomes), sum(o.resumed for o in outcomes)
    for pair, outcome, outlier in zip(pairs, outcomes, outliers([each.figures for each in outcomes]), strict=True):
        if outcome.status == "ok" and outlier and outlier.score > STANDS_OUT:
            say(f"{pair.name}: warning: it stands out from the other pairs, by its {outlier.figure}")
    if not arguments.quiet:
        tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        print(f"{tally}{f' ({resumed} from an earlier run)' if resumed else ''}; see {output / SUMMARY} and {PAGE}")
    return BAD_INPUT if counts["failed"] else DOUBTFUL if counts["doubtful"] else DONE
