#!/usr/bin/env bash
# Install the committed code as a user would, outside the checkout, and run two bundled examples:
# from a built wheel (first without DOLFINx), then from a git URL. Needs `make setup` or PYTHON.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

run_examples() {
  "$1/bin/msfem" example demo >demo.yaml
  "$1/bin/mpirun" -n 2 "$1/bin/msfem" run demo.yaml -o "result-$1"
  test -s "result-$1/summary.json" -a -s "result-$1/solution.png"
  "$1/bin/msfem" example porous >porous.yaml
  "$1/bin/mpirun" -n 2 "$1/bin/msfem" upscale porous.yaml -o "porous-$1"
  grep --quiet '"tortuosity"' "porous-$1/summary.json"
  grep --quiet '"guarantee": "strict"' "porous-$1/summary.json"
}

echo "== from a wheel, without DOLFINx"
"$python" -m venv wheel
wheel/bin/pip wheel --no-deps --wheel-dir dist "git+file://$root"
built=(dist/*.whl)
wheel/bin/pip install "${built[0]}"
wheel/bin/msfem example demo >demo.yaml
if wheel/bin/msfem run demo.yaml 2>message; then
  echo "it ran without DOLFINx" >&2
  exit 1
fi
cat message
grep --quiet "pip install dolfinx-solver-real" message

echo "== from a wheel, with the wheels extra"
wheel/bin/pip install "${built[0]}[wheels]"
run_examples wheel

echo "== from a git URL, with the wheels extra"
"$python" -m venv git
git/bin/pip install "msfem-dolfinx[wheels] @ git+file://$root"
run_examples git

echo "== every installation works"
