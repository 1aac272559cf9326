name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # The set-up installs Debian's packages, and Ubuntu's chromium is a snap. Ubuntu also restricts
    # user namespaces, so as the runner's own user, PTF and the labs would skip.
    container:
      image: debian:12
      # --privileged: make namespaces, mount /proc in them, and set their sysctls.
      # --init: reap the processes that tests orphan on purpose.
      # --ulimit: Mininet's mnexec closes every descriptor up to the limit, one by one.
      # --shm-size: Chromium needs more than Docker's 64 MB.
      options: --privileged --init --ulimit nofile=65536:65536 --shm-size 1g
    env:
      DEBIAN_FRONTEND: noninteractive
      LANG: C.UTF-8
    steps:
      - name: Install what the checkout and make need
        run: |
          apt-get -q update
          apt-get -q install -y --no-install-recommends ca-certificates git make

      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - name: Require namespaces, without which many tests would skip
        run: unshare --net --mount --pid --fork --mount-proc true

      - run: make lint

      # Debian has neither p4c nor BMv2, so the tests that need them skip, and say so.
      - run: make test
