# Sourced by the other scripts: makes .venv if needed, installs torchnc with the extras in $1, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/pip ]; then
  python=${PYTHON:-python3}
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "torchnc needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
    exit 1
  fi
  "$python" -m venv .venv
fi
source .venv/bin/activate

# Python compiles only the modules that get used, which saves a minute. It must be allowed to keep them.
unset PYTHONDONTWRITEBYTECODE
# The tested release of torch, unless one is there already.
python -m pip show --quiet torch 2>/dev/null || python -m pip install --quiet --no-compile torch==2.13.0
python -m pip install --quiet --no-compile --editable ".$1"
