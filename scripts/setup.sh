#!/usr/bin/env bash
# Build an environment with the pinned dependencies and this package.
#
#   scripts/setup.sh [--runtime] [--openmpi | --wheels] [FOLDER]      FOLDER is .venv by default
#
# It is made from environment.yml, by micromamba, mamba or conda. Where there is none of them it is
# made from requirements-wheels.txt, by the Python that PYTHON names or the best one found.
#
#   --runtime   leave out the development tools, and copy the package instead of linking to src/
#   --openmpi   take Open MPI in place of MPICH
#   --wheels    take the wheels in any case
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
runtime=false
source=mpich

say() { echo "setup: $*"; }

fail() {
  say "$*" >&2
  exit 1
}

pip() {
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile "$@"
}

find_conda() {
  type -P micromamba || type -P mamba || type -P conda
}

from_conda_forge() {
  local conda=$1 action=(create --yes)
  # On a copy, since these tools write beside the file.
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  cp "$root/environment.yml" "$scratch"
  if [[ $source == openmpi ]] || compgen -G "$venv/conda-meta/openmpi-*" >/dev/null; then
    sed 's/- mpich=.*/- openmpi=5.0.10/' "$root/environment.yml" >"$scratch/environment.yml"
  fi
  if [[ -d $venv/conda-meta ]]; then
    action=(update)
  elif [[ -n $(ls -A "$venv" 2>/dev/null) ]]; then
    fail "$venv holds other files; name a new folder" # conda would delete them
  fi
  say "installing environment.yml from conda-forge into $venv, with $(basename "$conda")"
  MAMBA_ALWAYS_YES=true "$conda" env "${action[@]}" --quiet --prefix "$venv" \
    --file "$scratch/environment.yml"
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

from_wheels() {
  local python
  say "$1, so DOLFINx comes from a third party's wheels, and not from conda-forge"
  [[ $source != openmpi ]] || fail "the wheels have no Open MPI"
  [[ ! -d $venv/conda-meta ]] || fail "$venv is from conda-forge, and wheels would break it"
  [[ $(uname -sm) == "Linux x86_64" ]] ||
    fail "the wheels are for Linux on x86-64; install micromamba, mamba or conda"
  command -v "${CC:-cc}" >/dev/null ||
    fail "DOLFINx compiles its forms when it runs, and needs a C compiler; install gcc"
  if ! is_usable "$venv/bin/python"; then
    python=${PYTHON:-$(find_python)} ||
      fail "found no Python 3.12 or newer, with its venv module, on PATH or in pyenv; set PYTHON"
    is_usable "$python" || fail "$python is not Python 3.12 or newer with its venv module"
    [[ ! -e $venv/bin/python ]] || fail "$venv has an unusable Python; remove that folder"
    "$python" -m venv "$venv"
  fi
  pip --requirement "$root/requirements-wheels.txt"
}

for argument; do
  case $argument in
    --runtime) runtime=true ;;
    --openmpi | --wheels) source=${argument#--} ;;
    -*) fail "unknown option $argument; the top of $0 lists them" ;;
    /*) venv=$argument ;;
    *) venv=$PWD/$argument ;;
  esac
done

# Packages in the user's home folder must not pass for installed ones.
export PYTHONNOUSERSITE=1 PIP_ROOT_USER_ACTION=ignore
if [[ $source == wheels ]]; then
  from_wheels "--wheels is given"
elif [[ -f $venv/pyvenv.cfg ]]; then
  from_wheels "$venv was made by pip (remove it to start again)"
elif conda=$(find_conda); then
  from_conda_forge "$conda"
else
  from_wheels "there is no micromamba, mamba or conda on PATH"
fi

if $runtime; then
  pip --no-deps "$root"
else
  pip --requirement "$root/requirements-dev.txt"
  pip --no-deps --editable "$root"
fi
# On all cores, and the linked source too: ranks that may not write bytecode start much faster.
# Some packages ship samples that do not compile, which pip passes over as well.
"$venv/bin/python" -m compileall -qq -j 0 "$venv/lib" "$root/src" >/dev/null 2>&1 || true
"$venv/bin/python" -m pip check
"$venv/bin/python" -c 'import msfem_dolfinx, dolfinx'
say "$venv/bin/msfem is ready"
