#!/usr/bin/env bash
# Install the committed code as a user would, outside the checkout, from a built wheel and from a
# git URL, and run a formula, a mesh and a porous example with each.
#
#   scripts/check_install.sh            over the DOLFINx of PYTHON, by default that of `make setup`
#   scripts/check_install.sh --wheels   in empty environments, with the extra `wheels`
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
if [[ ${1:-} == --wheels ]]; then
  shared=() extra="[wheels]"
else
  shared=(--system-site-packages) extra=""
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

# check NAME URL
check() (
  echo "== from $2"
  "$python" -m venv "${shared[@]}" "$1"
  PATH=$scratch/$1/bin:$(dirname "$python"):$PATH
  pip install "msfem-dolfinx$extra @ $2"
  # The environment below may link to the checkout.
  python -c 'import msfem_dolfinx; print(msfem_dolfinx.__file__)' | grep -F "$scratch/$1/"
  msfem example porous --path | grep -F "$scratch/$1/"
  for job in "run periodic" "run hole" "upscale porous"; do
    read -r command name <<<"$job"
    msfem example "$name" >"$name.yaml"
    mpirun -n "${RANKS:-2}" msfem "$command" "$name.yaml" -o "$1-$name" --quiet
    test -s "$1-$name/solution.png"
    grep -m 1 -E '"guarantee": "(strict|quadrature)"' "$1-$name/summary.json"
  done
  grep --quiet '"tortuosity"' "$1-porous/summary.json"
)

"$python" -m pip wheel --no-deps --wheel-dir dist "git+file://$root"
built=("$scratch"/dist/*.whl)
if [[ -n $extra ]]; then
  echo "== without DOLFINx, it must say how to get that"
  "$python" -m venv wheel
  wheel/bin/pip install "${built[0]}"
  wheel/bin/msfem example demo >demo.yaml
  if wheel/bin/msfem run demo.yaml 2>message; then exit 1; fi
  grep "pip install dolfinx-solver-real" message
fi
check wheel "file://${built[0]}"
check git "git+file://$root"
echo "== every installation works"
