#!/usr/bin/env bash
# Run one msfem command as a Slurm job, with a rank on each core unless --ntasks is given:
#
#   MSFEM=.venv/bin/msfem sbatch --nodes 4 scripts/run.slurm run field.yaml -o results/field
#
# MSFEM is the command's path, if it is not on PATH. LAUNCHER replaces the srun chosen here.
# Two to three minutes before the time limit, SIGUSR1 has msfem write its answer so far.
#SBATCH --job-name=msfem
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --output=msfem-%j.log
set -euo pipefail

msfem=$(command -v "${MSFEM:-msfem}") || {
  echo "run.slurm: there is no ${MSFEM:-msfem}; set MSFEM to the command's path" >&2
  exit 1
}
beside=$(dirname "$(realpath "$msfem")")

# A default Slurm gives ranks no way to find each other, and each MPI speaks another protocol.
choose_launcher() {
  local mpirun protocol=
  mpirun=$(PATH=$beside:$PATH command -v mpirun) || mpirun=true
  case $("$mpirun" --version 2>&1) in
    *HYDRA*) protocol=pmi2 ;;
    *"Open MPI"*) protocol=pmix ;;
  esac
  if [[ $protocol == pmix && $(srun --mpi=list 2>&1) != *pmix* ]]; then
    launcher=("$mpirun")
  else
    # With --wait, a rank that dies leaves no others waiting for it.
    launcher=(srun --wait=60 ${protocol:+"--mpi=$protocol"})
  fi
}

if [[ -n ${LAUNCHER:-} ]]; then
  read -ra launcher <<<"$LAUNCHER"
else
  choose_launcher
fi

if [[ -z ${SLURM_NTASKS:-} ]]; then
  cores=$(lscpu --parse=socket,core | grep -v '^#' | sort --unique | wc --lines)
  ranks=$((SLURM_JOB_NUM_NODES * (cores < SLURM_CPUS_ON_NODE ? cores : SLURM_CPUS_ON_NODE)))
fi

# Over plain TCP, the default network of conda-forge's MPICH can hang between hosts.
if ((${SLURM_JOB_NUM_NODES:-1} > 1)) && ! compgen -G "/sys/class/infiniband/*" >/dev/null &&
  [[ $("$beside/mpichversion" 2>&1) == *"ch4:ucx ofi"* ]]; then
  export MPIR_CVAR_CH4_NETMOD=${MPIR_CVAR_CH4_NETMOD:-ofi}
fi

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# The launcher takes this shell's place, so that it gets the signal and passes it on.
exec "${launcher[@]}" -n "${SLURM_NTASKS:-$ranks}" "$msfem" "$@"
