#!/bin/sh
# Makes a virtual environment with DOLFINx, this package and its tools, unless it is up to date.
# Usage, from the top of the checkout: [PYTHON=interpreter] sh scripts/setup.sh [folder]
set -eu
venv=${1:-.venv}

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# The command that installs something, given its package names in Debian and in Fedora.
install_command() {
    if command -v dnf >/dev/null; then
        echo "    sudo dnf install $2"
    else
        echo "    sudo apt-get install $1"
    fi
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# DOLFINx compiles forms at run time, against Python's headers.
is_complete() {
    "$1" -c 'import ensurepip, os, sys, sysconfig, venv
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' >/dev/null 2>&1
}

# Sets $python to the first of its arguments that will do.
choose_python() {
    incomplete=
    for python; do
        is_recent "$python" || continue
        is_complete "$python" && return
        incomplete=${incomplete:-$python}
    done
    if [ -n "$incomplete" ]; then
        name=$("$incomplete" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
        fail "$incomplete lacks its headers or its venv module. Install them with" \
            "$(install_command "$name-dev $name-venv" "$name-devel")"
    fi
    fail "Found no Python 3.12 or newer${PYTHON:+ at $PYTHON}. Install one with" \
        "$(install_command "python3 python3-dev python3-venv" "python3.12 python3.12-devel")" \
        "or, if your distribution's Python is older (Debian 12, Ubuntu 22.04), with" \
        "    pyenv install 3.12" \
        "To name one that is not on PATH: make demo PYTHON=/path/to/python"
}

check_platform() {
    other="docs/how-to/install.md lists other ways to get DOLFINx (conda, Docker)."
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "The DOLFINx wheel needs Linux on x86-64; this is $(uname -sm)." "$other"
    libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc=
    case $libc in
    "glibc 2."3[4-9]* | "glibc 2."[4-9][0-9]* | "glibc "[3-9].*) ;;
    *) fail "The DOLFINx wheel needs glibc 2.34 or newer; found ${libc:-none}." "$other" ;;
    esac
}

check_compiler() {
    # Unquoted, because CC may hold a wrapper or flags.
    # shellcheck disable=SC2086
    echo '#include <stdlib.h>' | ${CC:-gcc} -E -x c - >/dev/null 2>&1 ||
        fail "DOLFINx compiles forms at run time, and ${CC:-gcc} or its headers are missing." \
            "Install them with" "$(install_command "gcc libc6-dev" "gcc glibc-devel")"
}

check_platform
check_compiler

# An environment holds absolute paths, so one that was moved or copied has to be made again. So has
# one whose making was interrupted. Only an environment that this script made is ever emptied.
origin="$(pwd -P) $venv"
if [ -f "$venv/.origin" ]; then
    if [ "$(cat "$venv/.origin")" != "$origin" ] || ! is_recent "$venv/bin/python"; then
        remake=yes
    fi
elif [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
    if [ ! -f "$venv/pyvenv.cfg" ] || ! is_recent "$venv/bin/python"; then
        fail "$venv is not an environment of Python 3.12 or newer. Move it away, or set VENV."
    fi
else
    remake=yes
fi

if [ -n "${remake:-}" ]; then
    if [ -n "${PYTHON:-}" ]; then
        choose_python "$PYTHON"
    else
        choose_python python3 python3.12 python3.13 python3.14 python /usr/bin/python3 \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3
    fi
    echo "Making $venv with $("$python" --version) ($python)"
    if [ -f "$venv/.origin" ]; then rm -rf "$venv"; fi
    mkdir -p "$venv"
    : >"$venv/.origin"
    "$python" -m venv "$venv"
    echo '*' >"$venv/.gitignore"
    echo "$origin" >"$venv/.origin"
fi

wanted=$(cat pyproject.toml constraints.txt | cksum)
if [ "$(cat "$venv/.installed" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing DOLFINx and the other dependencies into $venv (a minute or two)"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --constraint constraints.txt --editable ".[wheel,test,lint]" ||
        fail "pip failed; its reason is above. Run make again to retry, or see docs/how-to/install.md."
    echo "$wanted" >"$venv/.installed"
fi
