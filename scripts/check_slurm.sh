#!/usr/bin/env bash
# Start a private Slurm on loopback, and put scripts/run.slurm through it. About 6 minutes a build.
#
#   sudo scripts/check_slurm.sh [ENVIRONMENT...]      folders made by setup.sh; .venv by default
#
# It needs Debian's slurmctld, slurmd, slurm-client and munge, and libpmix-dev for Open MPI.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
(($#)) || set -- "$root/.venv"
mapfile -t environments < <(realpath "$@")
scratch=$(mktemp -d)
daemons=()
export SLURM_CONF=$scratch/slurm.conf

stop() {
  scancel --user "$(id -un)" --signal KILL --full || true
  kill "${daemons[@]}" || true
  wait
  rm -rf "$scratch"
}
trap stop EXIT

start_slurm() {
  mungekey --keyfile "$scratch/munge.key"
  munged --foreground --force --key-file "$scratch/munge.key" --socket "$scratch/munge" \
    --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" 2>"$scratch/munge.log" &
  daemons+=($!)
  # Only the places and the tracking of processes differ from Slurm's defaults.
  cat >"$SLURM_CONF" <<CONF
ClusterName=msfem
SlurmctldHost=$(hostname --short)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$scratch/munge
ProctrackType=proctrack/linuxproc
StateSaveLocation=$scratch
SlurmdSpoolDir=$scratch
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
$(slurmd -C | head -n 1) NodeAddr=127.0.0.1
PartitionName=all Nodes=ALL Default=YES
CONF
  until [[ -S $scratch/munge ]]; do sleep 0.2; done
  for daemon in slurmctld slurmd; do
    "$daemon" -D 2>"$scratch/$daemon.log" &
    daemons+=($!)
  done
  timeout 60 srun true || {
    tail "$scratch"/*.log >&2
    exit 1
  }
}

# job NAME STATUS CONVERGED SBATCH_OPTIONS MSFEM_ARGUMENTS...; a STATUS of * is the queue's to give.
job() {
  local name=$1 wanted=$2 converged=$3 options status=0
  read -ra options <<<"$4"
  MSFEM=$environment/bin/msfem sbatch --wait --quiet --output "$name.log" "${options[@]}" \
    "$root/scripts/run.slurm" "${@:5}" -o "$name" || status=$?
  while [[ -n $(squeue --noheader) ]]; do sleep 1; done
  # shellcheck disable=SC2053
  if [[ $status != $wanted ]] || ! "$environment/bin/python" - "$name" "$converged" <<'PYTHON'; then
import json, sys

name, converged = sys.argv[1], sys.argv[2] == "yes"
summary = json.load(open(f"{name}/summary.json"))
seconds, limit = summary["timings"]["total"], summary.get("limit", "")
print(f"{name}: {summary['guarantee']} on {summary['ranks']} ranks in {seconds:.0f} s. {limit}")
assert summary["ranks"] > 1 and summary["converged"] == converged
assert converged or (summary["guarantee"] == "strict" and "interrupted" in limit)
PYTHON
    cat "$name.log" >&2
    echo "$name failed, with status $status" >&2
    exit 1
  fi
}

start_slurm
for environment in "${environments[@]}"; do
  echo "== $environment"
  cd "$(mktemp -d -p "$scratch")"
  "$environment/bin/python" - <<'PYTHON'
import numpy as np
from scipy.ndimage import gaussian_filter

noise = np.random.default_rng(0).standard_normal
np.save("pores.npy", (gaussian_filter(noise((128, 128, 128)), 2) > 0).astype("u1"))
np.save("field.npy", np.exp(2 * noise((512, 512))))
PYTHON
  echo "{coefficient: {file: pores.npy}, upscale: {directions: [z], tolerance: 1e-6}}" >voxels.yaml
  echo "{coefficient: {file: field.npy}, source: 1, adapt: {tolerance: 1e-6}}" >multiscale.yaml

  job demo 0 yes "" run "$root/configs/demo.yaml"
  job multiscale-notice 3 no "--time=3" run multiscale.yaml
  job voxels-notice 3 no "--time=3" upscale voxels.yaml
  # With a harmless signal for the notice, these run into the limit and its SIGTERM.
  job multiscale-limit "*" no "--time=1 --signal=B:URG" run multiscale.yaml
  job voxels-limit "*" no "--time=1 --signal=B:URG" upscale voxels.yaml
done
echo "== every job gave its result"
