#!/bin/bash
# Writes requirements.lock: the version and hashes of every package in the image. It needs uv.
# Packages keep the versions that they have there, unless you add --upgrade.
set -euo pipefail
cd "$(dirname "$0")/.."

# hatchling builds dkiscale itself.
echo hatchling | uv pip compile --quiet pyproject.toml - --extra all \
  --python-version 3.12 --python-platform x86_64-manylinux_2_36 --only-binary :all: \
  --generate-hashes --no-annotate --custom-compile-command deploy/lock.sh \
  --output-file deploy/requirements.lock "$@"
