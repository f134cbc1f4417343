#!/usr/bin/env bash
# Install torchnc with its development tools into .venv, and run the tests.
source "$(dirname "$0")/environment.sh" "[dev]"
# The tests are many small fits, which gain more from a process for each core than from threads.
OMP_NUM_THREADS=1 python -m pytest -q --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
