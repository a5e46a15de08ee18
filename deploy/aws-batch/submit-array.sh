#!/bin/bash
# Submits two jobs to AWS Batch: an array that fits the cohort, then the group's tables and page.
# Run it again to fit what is left. First put your image and role in job-definition.json, and:
#
#   aws batch register-job-definition --cli-input-json file://job-definition.json
#   ./submit-array.sh QUEUE TASKS s3://BUCKET/BIDS s3://BUCKET/OUT [options of dkiscale run]
set -euo pipefail

queue=${1:?Give the job queue}
tasks=${2:?Give the number of array tasks, at least 2}
bids=${3:?Give the URL of the BIDS dataset}
out=${4:?Give the URL of the output}

# Prints the arguments of dkiscale as JSON.
words() {
  python3 -c 'import json, sys; print(json.dumps({"command": sys.argv[1:]}))' "$@"
}
submit() {
  aws batch submit-job --job-queue "$queue" --job-definition dkiscale --query jobId --output text "$@"
}

fit=$(words run "$bids" "$out" participant --shard "task/$tasks" --workers 2 "${@:5}")
array=$(submit --job-name dkiscale-fit --array-properties "size=$tasks" --container-overrides "$fit")
group=$(submit --job-name dkiscale-group --depends-on "jobId=$array" \
  --container-overrides "$(words run "$bids" "$out" group)")
echo "Submitted jobs $array (array) and $group (group)."
