"""The `torchnc` command's entry point. It lies outside the package, whose import loads PyTorch and takes seconds."""

import signal
import sys


def main() -> int:
    try:
        from torchnc import cli
    except KeyboardInterrupt:
        print("error: Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
    return cli.main()
