#!/bin/bash
# Builds the image with buildah, which needs no daemon, and runs the demo in it as its own user.
# Nothing is pulled: Debian 12 with its Python 3.11 stands in for both base images.
# Needs root, buildah and debootstrap.
set -euo pipefail
if [[ ${1:-} != --inside ]]; then
    # Whatever is still mounted or running ends with the namespaces.
    exec unshare --pid --fork --kill-child --mount-proc "$0" --inside
fi
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'umount --quiet "$scratch/images/overlay" || true; rm -rf "$scratch"' EXIT
buildah() { command buildah --root "$scratch/images" --runroot "$scratch/run" "$@"; }
export BUILDAH_ISOLATION=chroot
buildah --version

debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates \
    bookworm "$scratch/base" >"$scratch/debootstrap.log"
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base" /
# pip trusts the authorities that this host does.
buildah add --quiet "$base" /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
buildah config --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
    --env PATH=/usr/local/bin:/usr/bin:/bin "$base"
buildah commit --quiet "$base" docker.io/library/python:3.11
buildah tag docker.io/library/python:3.11 docker.io/library/python:3.11-slim

buildah build --pull-never --file "$repository/deploy/docker/Dockerfile" --tag daskrecon \
    "$repository"

container=$(buildah from --pull-never daskrecon)
buildah run "$container" sh -ec '
    test "$(id -u)" = 1000
    test -x /usr/local/bin/scheduler.sh -a -x /usr/local/bin/worker.sh
    python -c "import aiohttp, gcsfs, s3fs"
    daskrecon demo -o /tmp/demo
    test -s /tmp/demo/demo.png'
echo "the image was built, and ran the demo"
