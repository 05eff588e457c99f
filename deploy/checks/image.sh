#!/bin/bash
# usage: image.sh [FILE...]
# Builds the image with no daemon and no registry of images, and runs a command in it. Debian 12
# with its Python 3.11 stands in for both python: images. FILEs are copied into that base, such as
# the settings and certificates that pip needs. Needs root, buildah and debootstrap.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
buildah() { command buildah --storage-driver vfs --root "$scratch/images" --runroot "$scratch/run" "$@"; }
export BUILDAH_ISOLATION=chroot

debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates \
    bookworm "$scratch/base" >"$scratch/debootstrap.log"
for file in "$@"; do install -D -m 644 "$file" "$scratch/base/$file"; done
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base" /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$base"
buildah commit --quiet --rm "$base" python:3.11
buildah tag python:3.11 python:3.11-slim

buildah build --pull-never --file "$repository/deploy/docker/Dockerfile" --tag daskrecon "$repository"
container=$(buildah from --pull-never daskrecon)
buildah run "$container" -- sh -ec '
    test "$(id -u)" = 1000
    python -c "import aiohttp, gcsfs, s3fs"
    test -x /usr/local/bin/scheduler.sh -a -x /usr/local/bin/worker.sh
    daskrecon demo -o /tmp/demo
    test -s /tmp/demo/demo.png'
echo "the image runs the demo as a plain user, and has its drivers"
