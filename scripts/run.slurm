#!/usr/bin/env bash
# Run one msfem command as a Slurm job:
#
#   sbatch --nodes 4 scripts/run.slurm run field.yaml -o results/field
#
# Submit it from a shell in which `msfem` works, or set MSFEM to its path. LAUNCHER is `srun`
# unless set; with the pip wheels, use the `mpirun` beside `msfem`. If the nodes have no C
# compiler, run `msfem doctor` in that shell first: the job uses the cache that it fills.
#SBATCH --job-name=msfem
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --output=msfem-%j.log
set -euo pipefail

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

read -ra launcher <<<"${LAUNCHER:-srun}"
exec "${launcher[@]}" -n "$SLURM_NTASKS" "${MSFEM:-msfem}" "$@"
