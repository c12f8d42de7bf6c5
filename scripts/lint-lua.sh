#!/usr/bin/env bash
# Lints and type-checks every Luau file with luaur-analyze, a Rust port of luau-analyze.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=scripts/tools.sh
source scripts/tools.sh
# Unoptimised, it builds in about half a minute and is fast enough.
[[ -x $tools_env/bin/luaur-analyze ]] ||
  CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$tools_env" luaur-analyze-cli@0.1.8

copies=$(mktemp -d)
trap 'rm -rf "$copies"' EXIT

# The checker takes no definitions, so each script is checked as a copy that declares the broker's
# types. They go on the first line, which keeps the line numbers.
types=$(grep -v '^--' src/hooks/types.luau | sed -E 's/^(type .*\}|\})$/&;/' | tr '\n' ' ')
mapfile -t scripts < <(find examples deploy benches -name '*.luau')
for script in "${scripts[@]}"; do
  mkdir -p "$copies/$(dirname "$script")"
  {
    printf '%s local quintet: Quintet = nil :: any; local _ = quintet; ' "$types"
    sed '1s/^--!strict$//' "$script"
    # The broker calls the hooks, so they are not unused. A misspelt one still is.
    sed -nE 's/^function (on_(start|stop|connect|disconnect|auth|send|deliver|drop|command))\(.*/local _ = \1/p' "$script"
  } >"$copies/$script"
done
cp --parents src/hooks/prelude.luau "$copies"

echo '{"languageMode": "strict", "lintErrors": true}' >"$copies/.luaurc"
cd "$copies"
luaur-analyze src/hooks/prelude.luau "${scripts[@]}"
