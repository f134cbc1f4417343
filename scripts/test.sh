#!/usr/bin/env bash
# Install torchnc with its development tools into .venv, and run the tests.
source "$(dirname "$0")/environment.sh" "[dev]"
python -m pytest -q "$@"
