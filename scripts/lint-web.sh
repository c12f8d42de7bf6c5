#!/usr/bin/env bash
# Lints and type-checks the JavaScript, and checks the console's copy of Preact.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=scripts/tools.sh
source scripts/tools.sh
need eslint
install_missing

tests/web/node_modules/.bin/eslint --config tests/web/eslint.config.js --max-warnings 0 .
tests/web/node_modules/.bin/tsc --project tests/web

scripts/copy-preact.sh target/preact
diff --recursive --brief target/preact src/frontend/console/preact
