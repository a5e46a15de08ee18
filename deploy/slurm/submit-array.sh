#!/bin/bash
# Submits three jobs, each waiting for the last: compile the kernels, fit the cohort in an array,
# and write the group's tables. Run it again to fit what is left.
#
#   ./submit-array.sh TASKS BIDS OUT [options of dkiscale run]
#
# Choose a partition or an account with SBATCH_PARTITION and SBATCH_ACCOUNT.
set -euo pipefail

tasks=${1:?Give the number of array tasks}
bids=${2:?Give the BIDS folder}
out=${3:?Give the output folder}
here=$(dirname "$0")

# Prints the job's id. Paths go as arguments, never through --wrap, so no shell reads them.
submit() { sbatch --parsable "$@" | cut -d ';' -f 1; }

compile=$(submit "$here/command.sbatch" compile)
array=$(submit --dependency="afterany:$compile" --array="1-$tasks" \
  "$here/array.sbatch" "$tasks" "$bids" "$out" "${@:4}")
group=$(submit --dependency="afterany:$array" "$here/command.sbatch" run "$bids" "$out" group)
echo "Submitted jobs $compile (compile), $array (array) and $group (group)."
