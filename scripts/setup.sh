#!/usr/bin/env bash
# Build a virtual environment with the pinned dependencies and this package.
#
#   scripts/setup.sh [--runtime] [FOLDER]      FOLDER is .venv by default
#
# --runtime leaves out the development tools, and copies the package instead of linking to src/.
# Set PYTHON to choose the interpreter.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
requirements="requirements-dev.txt"
package=(--editable "$root")
if [[ ${1:-} == --runtime ]]; then
  requirements=requirements.txt
  package=("$root")
  shift
fi
venv=${1:-$root/.venv}

fail() {
  echo "setup: $*" >&2
  exit 1
}

is_usable() {
  "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# The versions that the pins are tested with come first.
find_python() {
  local candidate versions=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}/versions
  for candidate in python3.13 python3.12 "$versions"/3.13*/bin/python3 \
    "$versions"/3.12*/bin/python3 python3 python python3.14 "$versions"/*/bin/python3; do
    if is_usable "$candidate"; then
      echo "$candidate"
      return
    fi
  done
  return 1
}

[[ $(uname -sm) == "Linux x86_64" ]] ||
  fail "the DOLFINx wheels are for Linux on x86-64; docs/clusters.md shows how to use conda instead"
command -v "${CC:-cc}" >/dev/null ||
  fail "DOLFINx compiles its forms when it runs, and needs a C compiler; install gcc"

if ! is_usable "$venv/bin/python"; then
  python=${PYTHON:-$(find_python)} ||
    fail "found no Python 3.12 or newer, with its venv module, on PATH or in pyenv; set PYTHON"
  is_usable "$python" || fail "$python is not Python 3.12 or newer with its venv module"
  [[ ! -e $venv/bin/python ]] || fail "$venv has an unusable Python; remove that folder"
  echo "setup: creating $venv with $("$python" --version)"
  "$python" -m venv "$venv"
fi

install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile)
echo "setup: installing $requirements"
"${install[@]}" --requirement "$root/$requirements"
"${install[@]}" --no-deps "${package[@]}"
# On all cores, and the linked source too: ranks that may not write bytecode start much faster.
# Some packages ship samples that do not compile, which pip passes over as well.
"$venv/bin/python" -m compileall -qq -j 0 "$venv/lib" "$root/src" >/dev/null 2>&1 || true
"$venv/bin/python" -m pip check
"$venv/bin/python" -c 'from msfem_dolfinx.runtime import require_dolfinx; require_dolfinx()'
echo "setup: $venv/bin/msfem is ready"
