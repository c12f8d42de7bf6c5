# shellcheck shell=bash
# The need_* functions note what is missing. install_missing says what that is, and then installs it.
# Source this from the repository's root.

# Whatever is not Debian's lives under target/.
tools_env="$PWD/target/tools"
conda_envs="$PWD/target/conda"
PATH="$tools_env/bin:$PATH"

# Each has what is missing as its keys. The values are the commands that they bring, or that install them.
declare -A missing_packages=() missing_pypi=() missing_conda=() missing_others=()

# need_package COMMAND_OR_FILE DEBIAN_PACKAGE
need_package() {
  command -v "$1" >/dev/null || compgen -G "$1" >/dev/null || missing_packages[$2]=
}

# need_pypi REQUIREMENT...
need_pypi() {
  local requirement
  for requirement; do
    grep -qsxF "$requirement" "$tools_env/installed" || missing_pypi[$requirement]=
  done
}

# need_conda COMMAND CONDA_FORGE_PACKAGE FALLBACK...
# FALLBACK is the need_* call for a machine without micromamba.
need_conda() {
  if ! command -v micromamba >/dev/null; then
    "${@:3}"
    return
  fi
  PATH="$conda_envs/$1/bin:$PATH"
  [[ -x $conda_envs/$1/bin/$1 ]] || missing_conda[$2]=$1
}

# need_file FILE DESCRIPTION INSTALLER
need_file() {
  [[ -e $1 ]] || missing_others[$2]=$3
}

# need_crate COMMAND VERSION
need_crate() {
  need_file "$tools_env/bin/$1" "$1 from crates.io" "cargo install --quiet --locked --root target/tools $1@$2"
}

# need_npm DIRECTORY
need_npm() {
  # npm writes the second file at the end of an install.
  if [[ $1/package-lock.json -nt $1/node_modules/.package-lock.json ]]; then
    missing_others["the npm packages of $1"]="npm ci --prefix $1 --ignore-scripts --no-audit --no-fund"
  fi
}

# need_rust_component COMPONENT SUBCOMMAND
need_rust_component() {
  cargo "$2" --version >/dev/null 2>&1 || missing_others["$1 by rustup"]="rustup component add $1"
}

install_missing() {
  local name command
  if ((${#missing_pypi[@]} > 0)); then
    python3 -c 'import ensurepip' 2>/dev/null || missing_packages["python3-venv"]=
  fi
  announce "with apt-get" "${!missing_packages[@]}"
  announce "from PyPI, under target/" "${!missing_pypi[@]}"
  announce "from conda-forge, under target/" "${!missing_conda[@]}"
  announce "besides" "${!missing_others[@]}"

  ((${#missing_packages[@]} == 0)) || install_packages "${!missing_packages[@]}"
  ((${#missing_pypi[@]} == 0)) || install_pypi "${!missing_pypi[@]}"
  for name in "${!missing_conda[@]}"; do
    micromamba create --quiet --yes --prefix "$conda_envs/${missing_conda[$name]}" --channel conda-forge "$name"
  done
  for name in "${!missing_others[@]}"; do
    read -ra command <<<"${missing_others[$name]}"
    "${command[@]}"
  done
  missing_packages=() missing_pypi=() missing_conda=() missing_others=()
}

# announce WHENCE NAME...
announce() {
  (($# == 1)) || printf 'Installing %s:\n%s\n' "$1" "$(printf '  %s\n' "${@:2}" | sort)" >&2
}

install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "There is no apt-get, so install those packages of Debian's in another way." >&2
    return 1
  fi
  local as_root=(env DEBIAN_FRONTEND=noninteractive)
  [[ $EUID -eq 0 ]] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

install_pypi() {
  [[ -x $tools_env/bin/pip ]] || python3 -m venv "$tools_env"
  "$tools_env/bin/pip" install --quiet --disable-pip-version-check "$@"
  printf '%s\n' "$@" >>"$tools_env/installed"
}
