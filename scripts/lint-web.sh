#!/usr/bin/env bash
# Installs tests/web/'s packages, which the browser test needs too, then lints and type-checks.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=scripts/tools.sh
source scripts/tools.sh
need_npm tests/web

tests/web/node_modules/.bin/eslint --config tests/web/eslint.config.js --max-warnings 0 .
tests/web/node_modules/.bin/tsc --project tests/web

scripts/copy-preact.sh target/preact
diff --recursive --brief target/preact src/frontend/console/preact
