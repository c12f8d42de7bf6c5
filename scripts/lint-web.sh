#!/usr/bin/env bash
# Installs web/'s packages, which the browser test needs too, then lints and type-checks.
set -euo pipefail
cd "$(dirname "$0")/.."

# npm writes the second file at the end of an install.
if [[ web/package-lock.json -nt web/node_modules/.package-lock.json ]]; then
  (cd web && npm ci --ignore-scripts --no-audit --no-fund)
fi

web/node_modules/.bin/eslint --config web/eslint.config.js --max-warnings 0 .
web/node_modules/.bin/tsc --project web
