#!/bin/bash
# egljax field with one Dask worker on each GPU of several nodes. Submit it again to resume:
#     sbatch scripts/slurm_gpus.sbatch images/*.fits -o shapes.fits
# The images, the output's folder and the Python environment must be on a shared file system.
#SBATCH --job-name=egljax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00

set -euo pipefail
host=${SCHEDULER_HOST:-$(hostname)}
port=$((20000 + SLURM_JOB_ID % 10000))
trap 'kill $(jobs -p)' EXIT

dask scheduler --host "$host" --port "$port" --no-dashboard --dashboard-address 127.0.0.1:0 &
srun dask worker "tcp://$host:$port" --nthreads 1 --memory-limit 0 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
egljax field "$@" --scheduler "tcp://$host:$port"
