#!/bin/sh
# Make .venv in this clone, and install egljax into it. It is safe to run again.
#
#   scripts/setup.sh              with the extra "plot"
#   scripts/setup.sh plot,dask    with other extras, which the README lists
#   scripts/setup.sh ""           with none
#
# PYTHON names the interpreter, if it is not found.
set -eu

fail() {
    echo "setup.sh: $1" >&2
    exit 1
}

recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

case "${1-}" in
-h | --help)
    sed -n '2,8s/^# \{0,1\}//p' "$0"
    exit
    ;;
esac
[ $# -gt 0 ] || set -- plot
extras=$(echo "$*" | tr -s ' ,' ',,')
root=$(CDPATH= cd -- "$(dirname -- "$0")/.." && pwd)
venv=$root/.venv

# pip only warns of an extra that does not exist.
known=$(sed -n '/^\[project.optional-dependencies\]/,/^$/s/ = .*//p' "$root/pyproject.toml")
known=$(echo $known)
for extra in $(echo "$extras" | tr , ' '); do
    case " $known " in
    *" $extra "*) ;;
    *) fail "there is no extra \"$extra\"; choose from: $known" ;;
    esac
done

if ! { recent "$venv/bin/python" && "$venv/bin/python" -m pip --version >/dev/null 2>&1; }; then
    if [ -n "${PYTHON-}" ]; then
        recent "$PYTHON" || fail "$PYTHON is missing, or older than Python 3.11"
    else
        for PYTHON in python3 python python3.11 python3.12 python3.13 python3.14 ""; do
            [ -n "$PYTHON" ] || fail "egljax needs Python 3.11 or later; name yours with PYTHON=..."
            if recent "$PYTHON"; then break; fi
        done
    fi
    "$PYTHON" -c 'import ensurepip, venv' 2>/dev/null ||
        fail "$PYTHON cannot make an environment; on Debian or Ubuntu, install python3-venv"
    "$PYTHON" -m venv "$venv"
fi

"$venv/bin/python" -m pip install --disable-pip-version-check --editable "$root${extras:+[$extras]}"

printf '\negljax is installed. Next:\n  . "%s/bin/activate"\n  egljax demo\n' "$venv"
