#!/usr/bin/env bash
# Install torchnc in three ways, each into a new environment that holds only torch, and run a study from
# outside the checkout: from a wheel, from the git repository, and offline from a folder of wheels.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"${PYTHON:-python3}" -m venv builder
builder/bin/pip wheel --quiet --wheel-dir wheels "./source[formats]" torch==2.13.0
mkdir torch && mv wheels/torch-* torch/
cp source/configs/registry.toml .
rm -rf source builder

check() {
  local name=$1
  shift
  "${PYTHON:-python3}" -m venv env
  env/bin/pip install --quiet --no-compile --no-index --find-links wheels torch/*.whl
  before=$(ls -id env/lib/*/site-packages/torch-*.dist-info)
  env/bin/pip install --quiet --no-compile "$@"
  [ "$before" = "$(ls -id env/lib/*/site-packages/torch-*.dist-info)" ] || { echo "$name replaced torch" >&2; exit 1; }
  env/bin/python -c "import torchnc; torchnc.simulate.registry().data.to_csv('births.csv', index=False)"
  env/bin/torchnc run registry.toml --data births.csv --out "$name" >/dev/null
  for file in curve.csv curve.png report.html; do test -s "$name/$file"; done
  echo "$name: ok"
  rm -rf env
}

check wheel wheels/torchnc-*.whl
check git "git+file://$root"
check offline --isolated --no-index --find-links wheels "torchnc[formats]"
