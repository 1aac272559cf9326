"""Boots the guest, with a shell on its serial console."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from packages import QEMU, only_file, tool
from shell import Shell, started

BOOT_SECONDS = 120


@contextmanager
def guest(kernel: Path, initramfs: Path, taps: Sequence[str]) -> Iterator[Shell]:
    """QEMU makes the taps in this namespace. They are the guest's eth0, eth1 and so on."""
    command = [str(tool(QEMU)), "-nodefaults", "-no-user-config", "-no-reboot", "-m", "256"]
    command += ["-display", "none", "-serial", "stdio"]
    if _has_virtualization():
        command += ["-accel", "kvm"]  # If that fails, QEMU takes the next.
    command += ["-accel", "tcg"]
    command += ["-kernel", str(only_file(kernel, "boot/vmlinuz-*")), "-initrd", str(initramfs)]
    command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests"]
    for tap in taps:
        # Without vnet_hdr there are no offloads, so the guest makes and checks every checksum.
        command += ["-netdev", f"tap,id={tap},ifname={tap},script=no,downscript=no,vnet_hdr=off"]
        command += ["-device", f"virtio-net-pci,netdev={tap},romfile="]
    with started("guest", command, BOOT_SECONDS) as shell:
        yield shell


def _has_virtualization() -> bool:
    flags = Path("/proc/cpuinfo").read_text().split()
    return Path("/dev/kvm").exists() and ("vmx" in flags or "svm" in flags)
