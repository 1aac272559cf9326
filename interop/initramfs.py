"""Builds the guest's only file system: busybox, some of this machine's tools, and modules."""

import lzma
import re
import shutil
from pathlib import Path

from p4mpls.errors import P4mplsError
from packages import only_file, output_of, pppoe_plugin, tool
from shell import command_loop

# The guest loads nothing on demand. What these depend on is found.
MODULES = (
    *("virtio_pci", "virtio_net"),
    *("mpls_router", "mpls_iptunnel"),
    *("ipip", "sit", "ip6_tunnel", "ip_gre", "ip6_gre", "fou", "fou6"),
    *("xfrm_user", "esp4", "esp6", "authenc", "echainiv", "seqiv", "gcm", "ctr", "cbc"),
    *("ghash_generic", "sha3_generic", "sha512_generic", "jitterentropy_rng", "drbg"),
    *("pppoe", "ppp_async"),
    *("vrf", "veth"),
)
_PROGRAMS = ("ip", "ping", "pppd", "pppoe", "pppoe-server", "zebra", "bgpd")
_BUSYBOX = Path("/bin/busybox")
_INIT = """#!/bin/busybox sh
set -e
/bin/busybox mkdir -p /proc /sys /dev /tmp /run/frr /var/tmp /etc/ppp
/bin/busybox ln -s /run /var/run
echo root:x:0:0::/:/bin/sh >/etc/passwd
printf 'root:x:0:\\nfrrvty:x:1:root\\n' >/etc/group
: >/etc/ppp/options
: >/etc/ppp/pppoe-server-options
/bin/busybox mount -t proc proc /proc
/bin/busybox mount -t sysfs sysfs /sys
/bin/busybox mount -t devtmpfs devtmpfs /dev
/bin/busybox mkdir /dev/pts
/bin/busybox mount -t devpts devpts /dev/pts
/bin/busybox ln -s busybox /bin/sh
/bin/busybox stty raw -echo
# No catch-all tunnel devices, so that only the tunnel under test can accept a packet.
echo 2 >/proc/sys/net/core/fb_tunnels_only_for_init_net
for module in {modules}; do /bin/busybox insmod /modules/$module.ko; done
# From here on only a panic may interrupt the console.
/bin/busybox dmesg -n 1
set +e
# In a child, since the orphans that end under the first process would interrupt its `read`.
(
{loop}
)
exit
"""


def build(kernel: Path, busybox: Path, folder: Path) -> Path:
    """Return the archive, made in `folder` for the unpacked package `kernel`."""
    root = folder / "initramfs"
    (root / "modules").mkdir(parents=True)
    modules = _modules(kernel)
    for name, code in modules.items():
        (root / "modules" / f"{name}.ko").write_bytes(code)

    files = {_BUSYBOX: busybox}
    for program in (*map(tool, _PROGRAMS), pppoe_plugin()):
        libraries = re.findall(r"(/\S+) \(0x", output_of("ldd", str(program)).decode())
        files |= {path: path for path in (program, *map(Path, libraries))}
    for place, source in files.items():
        copy = root / place.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)

    (root / "init").write_text(_INIT.format(modules=" ".join(modules), loop=command_loop(_BUSYBOX)))
    (root / "init").chmod(0o755)
    names = "".join(f"{path.relative_to(root)}\n" for path in sorted(root.rglob("*"))).encode()
    archive = folder / "initramfs.cpio"
    archive.write_bytes(output_of(str(busybox), "cpio", "-oH", "newc", folder=root, given=names))
    return archive


def _modules(kernel: Path) -> dict[str, bytes]:
    """Each module's code, after that of the modules it needs."""

    def name_of(path: str) -> str:
        return Path(path).name.partition(".")[0].replace("-", "_")

    listing = only_file(kernel, "**/modules.builtin")
    built_in = set(map(name_of, listing.read_text().split()))
    files = {name_of(path.name): path for path in listing.parent.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        if name in ordered or name in built_in:
            return
        if name not in files:
            raise P4mplsError(f"the kernel in {kernel} has no module {name}")
        code = files[name].read_bytes()
        if files[name].suffix == ".xz":
            code = lzma.decompress(code)
        if depends := re.search(rb"\0depends=([^\0]+)", code):
            for other in depends[1].decode().split(","):
                add(name_of(other))
        ordered[name] = code

    for name in MODULES:
        add(name)
    return ordered
