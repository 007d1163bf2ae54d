#!/bin/sh
# Runs the images' install steps and entry command in a clean environment, without a container engine.
# Usage: check.sh [EXTRA], where EXTRA is cuda12 or cuda13. PYTHON chooses the interpreter.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
unprivileged="setpriv --reuid=65534 --regid=65534 --clear-groups"

# Root's own Python, such as pyenv's under /root, may be closed to other users. The system's then serves.
suits() {
    $unprivileged env "$1" -I -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}
if [ -z "${PYTHON:-}" ] && [ "$(id -u)" = 0 ]; then
    own=$(python3 -c 'import sys; print(sys.executable)')
    if ! suits "$own" && suits /usr/bin/python3; then
        PYTHON=/usr/bin/python3
    fi
fi
PYTHON=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
export PYTHON
unset PYTHONPATH
umask 022
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
chmod 755 "$work"
cd "$work"

# Only what the Dockerfiles copy.
mkdir source home data cache tmp
cp -R "$root/pyproject.toml" "$root/README.md" "$root/LICENSE" "$root/jaxcar" source
"$PYTHON" -m venv builder
builder/bin/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir wheel ./source
rm -rf builder source
sh "$root/docker/install.sh" "$work"/wheel/*.whl "$work/environment" "$@"

chmod 555 home
chmod 777 data cache tmp
cd data
as_user=
if [ "$(id -u)" = 0 ]; then
    as_user=$unprivileged
    if ! $as_user env "$work/environment/bin/python" -c 'import jaxcar' 2>/dev/null; then
        as_user=
        echo "check.sh: running as root, because setpriv is absent or no other user can run $PYTHON" >&2
    fi
fi

# With the images' variables and no others.
run() {
    $as_user env -i PATH="$work/environment/bin:/usr/bin:/bin" HOME="$work/home" TMPDIR="$work/tmp" LANG=C.UTF-8 \
        JAXCAR_CACHE="$work/cache" MPLCONFIGDIR="$work/tmp/matplotlib" XDG_CACHE_HOME="$work/tmp/cache" "$@"
}

fail() {
    echo "check.sh: $1" >&2
    exit 1
}

run jaxcar info
run python -c 'import jaxcar; jaxcar.datasets.load("nc_sids").to_file("areas.gpkg")'
run jaxcar fit areas.gpkg --formula "SID74 ~ bym2(id)" --family poisson --exposure BIR74 --out result
for file in summary.csv fitted.csv areas.gpkg map-risk.png fit.nc; do
    [ -s "result/$file" ] || fail "the fit wrote no $file"
done
[ "$(wc -l <result/fitted.csv)" -eq 101 ] || fail "fitted.csv does not have the 100 counties"
[ -n "$(ls -A "$work/cache")" ] || fail "the compile cache is empty"
[ -z "$(ls -A "$work/home")" ] || fail "something wrote to the home folder: $(ls -A "$work/home")"

status=0
run jaxcar check absent.csv 2>/dev/null || status=$?
[ "$status" = 2 ] || fail "bad input gave exit status $status, not 2"
echo "check.sh: passed as user $(run id -u)"
