#!/bin/sh
# Opens p4runtime-shell on the switch at ADDRESS. With --install, it only installs it.
set -eu

environment=.venv/shell
if ! cmp -s scripts/shell.lock $environment/stamp; then
    echo "Installing p4runtime-shell into $environment" >&2
    .venv/bin/python -m venv --clear $environment
    $environment/bin/pip install --quiet --disable-pip-version-check --no-deps \
        --requirement scripts/shell.lock
    cp scripts/shell.lock $environment/stamp
    [ "$(id -u)" != 0 ] || chown -hR --reference=. $environment
fi
[ "${1:-}" != --install ] || exit 0

# A web proxy is not meant for switches.
unset grpc_proxy http_proxy https_proxy
# A controller's election id is the time in nanoseconds. It leads again when this shell ends.
election=${ELECTION_ID:-$([ -n "${WRITE:-}" ] && date +%s%N || echo 1)}
exec $environment/bin/python -m p4runtime_sh --grpc-addr "${ADDRESS:-127.0.0.1:9559}" \
    --device-id "${DEVICE_ID:-1}" --election-id "0,$election"
