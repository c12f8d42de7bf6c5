#!/usr/bin/env bash
# Copies the Preact of tests/web/package.json into the console, so that a build needs no Node.
# Usage: scripts/copy-preact.sh [DIRECTORY]
set -euo pipefail
cd "$(dirname "$0")/.."

from=tests/web/node_modules/preact
to=${1:-src/frontend/console/preact}
mkdir -p "$to"
cp "$from/LICENSE" "$to/"

# A browser resolves a package's name only by an import map, which the console's security policy forbids.
copy() {
  sed -e '/^\/\/# sourceMappingURL/d' -e 's|from"preact"|from"./preact.js"|' "$from/$1" >"$to/$2.js"
  echo "export * from \"$3\";" >"$to/$2.d.ts"
}
copy dist/preact.mjs preact preact
copy hooks/dist/hooks.mjs hooks preact/hooks
