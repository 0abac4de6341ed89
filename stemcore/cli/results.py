"""Writing and printing one finished analysis; and `stemcore open`, which does only that."""

from argparse import Namespace
from pathlib import Path

from stemcore.cli.printing import print_checks
from stemcore.infer.result import Result
from stemcore.present.checklist import checklist
from stemcore.present.maps.lines import map_lines
from stemcore.present.text import result_lines
from stemcore.runtime.locks import sole_use
from stemcore.store.folder import write_results
from stemcore.store.saved import Saved
from stemcore.workflow.analysis import reopened
from stemcore.workflow.pipeline import Outputs, result_files


def write_result(done: Saved, command: str, options: Namespace) -> None:
    # Not every command has --export and --jobs.
    outputs = Outputs(report=not options.no_report, formats=getattr(options, "export", None) or ())
    files = result_files(done, outputs, getattr(options, "jobs", None))
    write_results(options.out, command, files)


def print_result(done: Saved, folder: Path | None) -> None:
    finding, *details = result_lines(done) if isinstance(done, Result) else map_lines(done)
    print(finding, flush=True)
    print_checks(checklist(done))
    for line in details:
        print(line)
    if folder:
        print(f"Results are in {folder}")


def reopen(options: Namespace) -> None:
    saved = reopened(Path(options.saved))
    if options.out:
        with sole_use(options.out):
            write_result(saved, _command_that_made(saved), options)
    print_result(saved, options.out)


def _command_that_made(saved: Saved) -> str:
    if not isinstance(saved, Result):
        return "map"
    return "fit" if saved.given else "relate"
