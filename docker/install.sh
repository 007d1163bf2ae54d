#!/bin/sh
# Installs a wheel of jaxcar into a new environment. Both images run this, and so does check.sh.
# Usage: install.sh WHEEL ENVIRONMENT [EXTRA], where EXTRA is cuda12 or cuda13.
set -eu

wheel=${1:?give the wheel}
environment=${2:?give a folder for the environment}
extra=${3:+[$3]}

umask 022 # the user who runs jaxcar is not the one who installs it
"${PYTHON:-python3}" -m venv "$environment"
"$environment/bin/python" -m pip install --quiet --disable-pip-version-check "$wheel$extra"
"$environment/bin/python" -m pip check
"$environment/bin/jaxcar" --version
