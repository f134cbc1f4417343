"""`python -m torchnc`."""

import sys

from torchnc.cli import main

if __name__ == "__main__":
    sys.exit(main())
