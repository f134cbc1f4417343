"""The `torchnc` command."""

import argparse
import math
import signal
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NoReturn

from matplotlib import rc_context
from torch.distributed import DistError

from torchnc.core.errors import TorchncError
from torchnc.core.launch import launched_with_others, process_group
from torchnc.core.processes import ALONE
from torchnc.core.version import __version__
from torchnc.run.config import Config
from torchnc.run.console import Console
from torchnc.run.device_check import check_device
from torchnc.run.runner import run
from torchnc.run.starter import write_starter


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    asked = _parser().parse_args(arguments)
    console = Console()
    try:
        with console.showing_warnings():
            asked.command(asked, console)
    except KeyboardInterrupt:
        console.complain("error", "Interrupted. No result was left half-written.")
        return 128 + signal.SIGINT
    except (TorchncError, OSError, DistError, MemoryError) as error:
        # Each process reports its own error, since it may be the only one that knows the cause.
        Console().complain("error", str(error) or "The machine ran out of memory. Set a memory_budget.")
        return 1
    return 0


def _run(asked: argparse.Namespace, console: Console) -> None:
    config = Config.read(asked.config, asked.data)
    folder = (asked.out or Path("results", asked.config.stem)).expanduser()
    device = config.keywords.get("device", "auto")
    with process_group(device, asked.timeout) if launched_with_others() else nullcontext(ALONE) as processes:
        console.quiet = processes.rank > 0
        with rc_context({"pdf.fonttype": 42}):  # Journals ask for TrueType fonts in a PDF.
            run(config, folder, console, processes)


def _init(asked: argparse.Namespace, console: Console) -> None:
    target = asked.out or Path(f"{asked.file.name.split('.')[0] or 'study'}.toml")
    write_starter(asked.file, target)
    console.say(f"Wrote {target}. Fill in the roles, then: torchnc run {target}")


def _check_device(asked: argparse.Namespace, console: Console) -> None:
    failed = 0
    if asked.rows < 500:
        raise TorchncError(f"--rows is {asked.rows}. Give a whole number of at least 500.")
    for check in check_device(asked.device, asked.rows):
        console.say(str(check))
        failed += not check.passed
    if failed:
        raise TorchncError(f"{failed} checks on {asked.device} disagree with the CPU. Fit with device='cpu'.")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchnc", description="Dose-response curves under unmeasured confounding.")
    parser.add_argument("--version", action="version", version=f"torchnc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    words = "fit what a config describes, and write its report"
    runs = commands.add_parser("run", help=words, description=f"{words.capitalize()}.")
    runs.set_defaults(command=_run)
    runs.add_argument("config", type=Path, metavar="CONFIG.toml")
    runs.add_argument(
        "--data", nargs="+", action="extend", metavar="FILE", help="tables to read in place of the config's"
    )
    runs.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: results/CONFIG)")
    runs.add_argument(
        "--timeout",
        type=seconds,
        default=300.0,
        metavar="SECONDS",
        help="under torchrun, how long to wait for another process (default: 300)",
    )

    words = "write a starting config from a table's columns"
    starts = commands.add_parser("init", help=words, description=f"{words.capitalize()}.")
    starts.set_defaults(command=_init)
    starts.add_argument("file", type=Path, metavar="FILE")
    starts.add_argument("--out", type=Path, metavar="CONFIG.toml", help="default: the table's name, here")

    words = "check and time each solver on a GPU against the CPU"
    checks = commands.add_parser("check-device", help=words, description=f"C{words[1:]}.")
    checks.set_defaults(command=_check_device)
    checks.add_argument("--device", default="cuda", help="default: cuda")
    checks.add_argument("--rows", type=int, default=73_834, help="simulated births (default: 73834)")
    return parser
