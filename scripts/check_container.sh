#!/usr/bin/env bash
# Build the image with buildah, and run the demo in it on 2 ranks as its non-root user.
#
#   sudo scripts/check_container.sh [TREE [OPTION...]]
#
# It needs no daemon and no image registry. The base is the micromamba on PATH in a Debian 13 tree,
# which debootstrap makes in the folder TREE unless it is there already. OPTIONs go to
# `buildah build`.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
tree=${1:-$scratch/tree}
export BUILDAH_ISOLATION=chroot

buildah() {
  command buildah --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs "$@"
}

echo "== the base"
# debootstrap removes its own folder when it has finished.
if [[ ! -x $tree/usr/bin/bash || -d $tree/debootstrap ]]; then
  debootstrap --variant=minbase --include=ca-certificates trixie "$tree"
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$tree" /
buildah add --quiet "$base" "$(realpath "$(command -v micromamba)")" /usr/local/bin/micromamba
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/msfem-base

echo "== the image"
buildah build --pull-never --build-arg BASE=localhost/msfem-base --tag localhost/msfem \
  --ignorefile "$root/containers/Dockerfile.dockerignore" --file "$root/containers/Dockerfile" \
  "${@:2}" "$root"

echo "== the demo"
# shellcheck disable=SC2016
buildah run "$(buildah from --pull-never localhost/msfem)" -- bash -euc '
  test "$(id -u)" != 0
  echo "user $(id -un), $(python --version), Debian $(cat /etc/debian_version)"
  ls /opt/msfem/venv/conda-meta/fenics-dolfinx-*
  msfem example demo >demo.yaml
  mpirun -n 2 msfem run demo.yaml -o demo
  grep --quiet "\"ranks\": 2" demo/summary.json
  grep --quiet "\"converged\": true" demo/summary.json
  test -s demo/overview.png -a -s demo/solution.xdmf'

echo "== the image works"
