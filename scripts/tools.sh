# shellcheck shell=bash
# Installs missing tools. Source this from the repository's root.

# need_rust_component COMPONENT SUBCOMMAND
need_rust_component() {
  cargo "$2" --version >/dev/null 2>&1 || rustup component add "$1"
}

# need_package COMMAND DEBIAN_PACKAGE
need_package() {
  command -v "$1" >/dev/null && return
  if ! command -v apt-get >/dev/null; then
    echo "$1 is missing, and there is no apt-get to install it with (Debian calls it $2)" >&2
    return 1
  fi
  local as_root=(env DEBIAN_FRONTEND=noninteractive)
  [[ $EUID -eq 0 ]] || as_root=(sudo "${as_root[@]}")
  if [[ -z ${apt_updated:-} ]]; then
    "${as_root[@]}" apt-get update -qq
    apt_updated=yes
  fi
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$2" >/dev/null
}
