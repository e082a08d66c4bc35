#!/bin/sh
# Make .venv ready: the official DOLFINx from conda-forge or else its community wheel, the tools, and popfem itself.
# docs/install.md describes the variables POPFEM_STACK, POPFEM_MPI, VENV and PYTHON.
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
log=build/setup.log
mkdir -p build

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

stamp() { cat "$venv/$1.stamp" 2>/dev/null || true; }
current() { [ "$(stamp "$1")" = "$2" ]; }

logged() {
    remedy=$1
    shift
    "$@" >"$log" 2>&1 || { tail -n 15 "$log" >&2; fail "$remedy (see $log)"; }
}

remove_environment() {
    if [ -n "$(ls -A "$venv" 2>/dev/null)" ] && [ ! -e "$venv/pyvenv.cfg" ] && [ ! -e "$venv/conda-meta" ]; then
        fail "$venv is not a Python environment, and would be overwritten. Move it, or set VENV to another folder"
    fi
    rm -rf "$venv"
}

install_from_conda_forge() {
    [ -n "$manager" ] || fail "the official DOLFINx needs micromamba, mamba or conda on the PATH. See docs/install.md"
    say "installing the official DOLFINx with $mpi from conda-forge; the first time takes a few minutes"
    remove_environment
    sed "s/- mpich=/- $mpi=/" environment.yml >build/environment.yml
    case $venv in /*) prefix=$venv ;; *) prefix=$(pwd -P)/$venv ;; esac
    logged "conda-forge's packages could not be installed. POPFEM_STACK=wheels chooses the community wheel" \
        env CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$manager" env create -p "$prefix" -f build/environment.yml
    # The tools for tests and lint are the same on both routes. What they share with popfem came from conda-forge.
    grep -vxFf requirements/run.txt requirements/dev.txt >build/tools.txt
    logged "pip could not install the tools" "$venv/bin/python" -m pip install --no-deps -r build/tools.txt
}

install_wheels() {
    install_system_packages
    python=$(find_python) || fail "popfem needs Python 3.12 or later. Install one, then: make PYTHON=/path/to/python"
    base=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    say "installing the pinned wheels for $("$base" --version); the first time takes a minute or two"
    remove_environment
    "$base" -m venv "$venv"
    logged "pip failed. Where the wheels do not fit, see docs/install.md" \
        "$venv/bin/python" -m pip install --no-deps -r requirements/dev.txt
}

# A choice holds until another is made.
chosen=${POPFEM_STACK:-$(stamp chosen)}
mpi=${POPFEM_MPI:-$(stamp mpi)}
mpi=${mpi:-mpich}
manager=$(command -v micromamba || command -v mamba || command -v conda || true)
if [ -n "$chosen" ]; then
    stack=$chosen
elif [ -n "$manager" ] || [ -d "$venv/conda-meta" ]; then
    stack=conda
else
    stack=wheels
    say "no micromamba, mamba or conda is on the PATH, so popfem uses a community wheel, not the official DOLFINx"
fi
case $stack-$mpi in
conda-mpich | conda-openmpi) install=install_from_conda_forge pins=environment.yml ;;
wheels-mpich) install=install_wheels pins=scripts/system-packages.txt ;;
wheels-openmpi) fail "the wheel is built for MPICH. Set POPFEM_MPI=mpich, or POPFEM_STACK=conda" ;;
*) fail "POPFEM_STACK is conda or wheels, and POPFEM_MPI is mpich or openmpi; they are now $stack and $mpi" ;;
esac

# An environment holds absolute paths, so one that was moved is made again.
packages=$({ pwd -P; echo "$stack $mpi"; cat "$pins" requirements/dev.txt; } | cksum)
if ! current packages "$packages" || [ ! -x "$venv/bin/python" ]; then
    $install
    echo "$packages" >"$venv/packages.stamp"
fi
current chosen "$chosen" || echo "$chosen" >"$venv/chosen.stamp"
current mpi "$mpi" || echo "$mpi" >"$venv/mpi.stamp"

# The editable install is an import hook, which finds a new file in any layer at once. mypy, import-linter and editors
# do not run hooks, so build/links shows them the same package as a tree of links: one to each layer's folder, and one
# to each entry of api/. Being on the path, the tree also keeps a clone named popfem from passing for the package.
layers=$(sed -n 's/^"popfem\.[a-z_]*" = "\([a-z_]*\)"$/\1/p' pyproject.toml)
sources=$(cksum <pyproject.toml)
if ! current sources "$sources"; then
    logged "could not install popfem into $venv" "$venv/bin/python" -m pip install --no-deps --no-build-isolation -e .
    rm -rf build/links build/__editable__.popfem-* # the second is the tree of a strict editable install
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$(pwd -P)/build/links" >"$site/popfem-links.pth"
    # shellcheck disable=SC2086
    "$venv/bin/python" -m compileall -q $layers >>"$log" 2>&1 || true
    echo "$sources" >"$venv/sources.stamp"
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
