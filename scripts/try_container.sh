#!/bin/sh
# Build the Dockerfile with podman, and try the image: its entry point, a mount, other users, two ranks and pictures.
#
#     sudo sh scripts/try_container.sh [BASE]
#
# Without BASE it makes a stand-in for the base image, from debootstrap and the micromamba on the PATH, and so needs no
# registry. It needs root, podman and runc. Its images are kept in a scratch folder, and deleted with it.
set -eu
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"

# These settings also work inside another container, which has no overlay file system and few privileges.
engine() { podman --root "$scratch/images" --runroot "$scratch/run" --runtime runc --storage-driver vfs "$@"; }
limits="--ulimit nofile=1024:1024 --ulimit nproc=1024:1024"
passed() { echo "passed: $*"; }

base=${1:-localhost/stand-in}
if [ $# = 0 ]; then
    debootstrap --variant=minbase trixie "$scratch/root" >/dev/null
    cp "$(command -v micromamba)" "$scratch/root/usr/bin/"
    install -D /etc/ssl/certs/ca-certificates.crt "$scratch/root/etc/ssl/certs/ca-certificates.crt"
    tar -C "$scratch/root" -c . | engine import --quiet --change ENV=PATH=/usr/bin:/bin - "$base"
fi
# shellcheck disable=SC2086
engine build --quiet $limits --network host --layers=false --build-arg "BASE=$base" --tag popfem .

# shellcheck disable=SC2086
run() { engine run --rm $limits --network none "$@"; }
folder_of() { install -d -o "$1" -g "$1" "$scratch/$1" && echo "$scratch/$1"; }

run popfem | grep -q Usage
passed "the entry point"

data=$(folder_of 1000)
run -v "$data:/data" popfem new disc
run -v "$data:/data" popfem run disc.toml | grep 'Total  *74\.95'
test -s "$data/out/disc/density.png"
passed "a mount, with pictures"

data=$(folder_of 4321)
run --user 4321:4321 -v "$data:/data" popfem new woodland
run --user 4321:4321 -v "$data:/data" --entrypoint mpirun popfem -n 2 popfem run woodland.toml | grep 'on 2 ranks'
test "$(stat -c %u "$data/out/woodland/density.png")" = 4321
passed "a raster on two ranks, with pictures, as a user who has no account"
