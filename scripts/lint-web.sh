#!/usr/bin/env bash
# Installs web/'s packages, which the browser test needs too, then lints and type-checks.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=scripts/tools.sh
source scripts/tools.sh
need_npm web

web/node_modules/.bin/eslint --config web/eslint.config.js --max-warnings 0 .
web/node_modules/.bin/tsc --project web
