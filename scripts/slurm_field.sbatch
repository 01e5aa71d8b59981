#!/bin/bash
# egljax field on the cores of one node. Submit it again to resume after the time limit:
#     sbatch scripts/slurm_field.sbatch images/*.fits --weight '{stem}.weight.fits' -o shapes.fits
#SBATCH --job-name=egljax
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue

set -euo pipefail
egljax field "$@" --workers "$SLURM_CPUS_PER_TASK"
