#!/usr/bin/env bash
# Install torchnc into .venv, and run the simulated 73,834-birth study.
source "$(dirname "$0")/environment.sh" ""
python scripts/demo.py "$@"
