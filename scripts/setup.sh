#!/bin/sh
# Installs what is missing, and is quick when nothing is. Run it from the project's root.
# Its arguments are more packages to install.
set -eu

# Without these nothing runs. python3-dev is for one of PTF's dependencies.
ESSENTIAL="gcc libc6-dev python3 python3-dev python3-venv"
# Only labs, and tests that skip without them, use these.
FOR_LABS="bird2 ethtool gobgpd iperf iproute2 iputils-ping mininet net-tools traceroute"
FOR_LABS="$FOR_LABS util-linux $*"

missing() {
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null | grep -qx installed ||
            printf '%s ' "$package"
    done
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif [ -t 0 ]; then
        sudo "$@"
    else
        sudo -n "$@"
    fi
}

install_packages() {
    echo "Installing system packages: $*"
    [ "$(id -u)" = 0 ] || command -v sudo >/dev/null || return 1
    as_root apt-get -q update || echo "apt-get update failed; going on with the lists at hand" >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -q install -y --no-install-recommends "$@" ||
        return 1
    stop_services "$@"
}

# Debian starts these servers as it installs them. Labs and tests start their own, in namespaces.
# Only packages that were missing come here, so a server that was already in use is left alone.
stop_services() {
    [ -d /run/systemd/system ] || return 0
    for package in "$@"; do
        case $package in
        bird2 | frr | prometheus) as_root systemctl disable --now "${package%2}" || true ;;
        postgresql) [ -n "$had_postgresql" ] || as_root systemctl disable --now postgresql || true ;;
        esac
    done
}

had_postgresql=$(ls /usr/lib/postgresql/*/bin/postgres 2>/dev/null || true)

# shellcheck disable=SC2086  # The lists are meant to split into words.
if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian. Install these yourself, if they are missing: $ESSENTIAL $FOR_LABS" >&2
elif wanted=$(missing $ESSENTIAL $FOR_LABS) && [ -n "$wanted" ] && ! install_packages $wanted; then
    echo "Could not install them. As root, run: apt-get install --no-install-recommends $wanted" >&2
    [ -z "$(missing $ESSENTIAL)" ] || exit 1
fi

# Where Python may write no bytecode itself, every start would otherwise compile the source anew.
# What `sudo make` leaves behind must not stand in the way of a plain `make`, or of removing it all.
compile_python() {
    .venv/bin/python -m compileall -q controller softswitch
    [ "$(id -u)" != 0 ] || chown -hR --reference=. controller softswitch
}

# The environment holds this folder's path, so it is made again if the folder moves.
stamp="$(cat pyproject.toml requirements.lock | sha256sum) $(pwd -P)"
if [ -x .venv/bin/p4mpls ] && [ "$(cat .venv/stamp 2>/dev/null)" = "$stamp" ]; then
    compile_python
    exit 0
fi

for python in ${PYTHON:-/usr/bin/python3 python3} none; do
    if [ "$python" = none ]; then
        echo "p4mpls needs Python 3.11 or later. Name one with PYTHON=..." >&2
        exit 1
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
done

echo "Making .venv with $python, and installing the Python packages. This takes about a minute."
"$python" -m venv --clear .venv
.venv/bin/pip install --quiet --disable-pip-version-check --use-pep517 --no-deps \
    --requirement requirements.lock --editable .
echo "$stamp" >.venv/stamp
compile_python
mkdir -p build
[ "$(id -u)" != 0 ] || chown -hR --reference=. .venv build
echo "Ready: .venv/bin/p4mpls"
