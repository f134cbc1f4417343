#!/usr/bin/env bash
# Build the manual and the API reference into site/. A broken link is an error.
source "$(dirname "$0")/environment.sh" "[docs]"
mkdocs build "$@"
