#!/bin/sh
# Make .venv ready: system libraries, Python 3.12 or later, pinned packages, and popfem itself.
# Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

say() { printf 'setup: %s\n' "$*" >&2; }
fail() { say "$@"; exit 1; }

suitable() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        suitable "$PYTHON" && echo "$PYTHON"
        return
    fi
    # pyenv's shims fail for versions that are installed but not selected, so look behind them.
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3 python3.12 python3.13 python3.14 "$pyenv_root"/versions/3.*/bin/python3; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

apt_install() {
    say "installing system packages: $*"
    if [ "$(id -u)" != 0 ]; then
        say "that needs root. Run this, then try again:"
        printf '\n    sudo apt-get update && sudo apt-get install -y %s\n\n' "$*" >&2
        exit 1
    fi
    apt-get update -qq || say "some package lists did not update; trying with those at hand"
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

install_system_packages() {
    if ! command -v apt-get >/dev/null; then
        say "no apt-get here: see docs/install.md for the system libraries that popfem needs"
        return
    fi
    wanted=$(cat scripts/system-packages.txt)
    if python=$(find_python); then
        # Debian packages venv and the headers apart from its own Python.
        wanted="$wanted $("$python" -c 'import sys
if sys.base_prefix == "/usr": print("python3.{0}-venv python3.{0}-dev".format(sys.version_info[1]))')"
    elif ! command -v python3 >/dev/null; then
        wanted="$wanted python3 python3-venv python3-dev"
    fi
    missing=
    for package in $wanted; do
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    # shellcheck disable=SC2086
    [ -z "$missing" ] || apt_install $missing
}

current() { [ "$(cat ".venv/$1.stamp" 2>/dev/null)" = "$2" ]; }

# A virtual environment holds absolute paths, so one that was moved is made again.
packages=$({ pwd -P; cat requirements/dev.txt scripts/system-packages.txt; } | cksum)
if ! current packages "$packages" || [ ! -x .venv/bin/python ]; then
    install_system_packages
    python=$(find_python) || fail "popfem needs Python 3.12 or later. Install one, then: make PYTHON=/path/to/python"
    if ! current place "$(pwd -P)" || ! suitable .venv/bin/python; then
        say "making .venv with $("$python" --version)"
        base=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
        "$base" -m venv --clear .venv
        pwd -P >.venv/place.stamp
    fi
    say "installing the pinned packages; the first time takes a minute or two"
    if ! .venv/bin/python -m pip install --no-deps -r requirements/dev.txt >.venv/setup.log 2>&1; then
        tail -n 5 .venv/setup.log >&2
        fail "pip failed (see .venv/setup.log). Where the wheels do not fit, see docs/install.md"
    fi
    echo "$packages" >.venv/packages.stamp
fi

# The editable install is an import hook, which finds a new file in any layer at once. mypy, import-linter and editors
# do not run hooks, so build/links shows them the same package as a tree of links: one to each layer's folder, and one
# to each entry of api/. Being on the path, the tree also keeps a clone named popfem from passing for the package.
layers=$(sed -n 's/^"popfem\.[a-z_]*" = "\([a-z_]*\)"$/\1/p' pyproject.toml)
sources=$(cksum <pyproject.toml)
if ! current sources "$sources"; then
    if ! .venv/bin/python -m pip install --no-deps --no-build-isolation -e . >.venv/setup.log 2>&1; then
        tail -n 20 .venv/setup.log >&2
        fail "could not install popfem into .venv"
    fi
    rm -rf build/links build/__editable__.popfem-* # the second is the tree of a strict editable install
    site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$(pwd -P)/build/links" >"$site/popfem-links.pth"
    # shellcheck disable=SC2086
    .venv/bin/python -m compileall -q $layers >>.venv/setup.log 2>&1 || true
    echo "$sources" >.venv/sources.stamp
fi

tree=build/links/popfem
mkdir -p "$tree"
for link in "$tree"/*; do
    [ -e "$link" ] || rm -f "$link" # its target is gone
done
for source in api/* $layers; do
    name=${source#api/}
    [ "$name" = __pycache__ ] || [ -L "$tree/$name" ] || ln -s "../../../$source" "$tree/$name"
done
