#!/bin/bash
# One shard of a cohort in each task of a job array. No scheduler process is needed.
#
#   sbatch --array=1-100 array.sbatch 100 BIDS OUT [options of dkiscale run]
#
# The first argument is the number of shards. To do some tasks again, change only --array:
#
#   sbatch --array=2,5 array.sbatch 100 BIDS OUT [options of dkiscale run]
#
#SBATCH --job-name=dkiscale
#SBATCH --cpus-per-task=2
#SBATCH --mem=3G
#SBATCH --time=04:00:00
#SBATCH --output=dkiscale-%A_%a.log
set -euo pipefail

if ! [[ ${1:-} =~ ^[0-9]+$ && $# -ge 3 ]]; then
  echo "Give the number of shards, then BIDS and OUT: array.sbatch 100 BIDS OUT" >&2
  exit 2
fi

exec dkiscale run "$2" "$3" participant --shard "task/$1" \
  --workers "$SLURM_CPUS_PER_TASK" --scratch "${TMPDIR:-/tmp}" "${@:4}"
