"""Unpack Debian's current kernel into the cache, and build the test drivers for it.

Nothing is installed on this machine. Delete `.cache/kernel` to move to a newer kernel.
"""

import fcntl
import hashlib
import lzma
import re
import shutil
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from tests.kernel.rig.commands import run

CHECKOUT = Path(__file__).resolve().parents[3]
CACHE = CHECKOUT / ".cache" / "kernel"
DRIVERS = sorted(Path(__file__).parent.glob("*.c"))

# depmod takes seconds over all 4,000 modules, and they fill 400 MB.
MODULES = [
    "crypto",
    "drivers/cpufreq",
    "drivers/net/veth.ko*",
    "drivers/virtio",
    "fs/9p",
    "fs/fscache",
    "fs/netfs",
    "lib",
    "net",
]


@dataclass(frozen=True)
class Kernel:
    """A folder with vmlinux, busybox and lib/modules/RELEASE."""

    root: Path

    @property
    def release(self):
        return next((self.root / "lib/modules").iterdir()).name

    def files_to_load(self, *modules):
        """The files of these modules and of those they need, in order."""
        options = ["-C", "/dev/null", "-d", self.root, "-S", self.release]
        lines = run("modprobe", *options, "--show-depends", "-a", *modules)
        return [Path(file) for file in dict.fromkeys(re.findall(r"(?m)^insmod (.*\S)", lines))]


def cached_kernel():
    sources = b"".join(path.read_bytes() for path in [Path(__file__), *DRIVERS])
    recipe = hashlib.sha256(sources).hexdigest()[:12]
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (CACHE / recipe).exists():
            shutil.rmtree(CACHE / "partial", ignore_errors=True)
            # Kbuild cannot work in a path with spaces, which the checkout's may have.
            with tempfile.TemporaryDirectory() as scratch:
                _build(Path(scratch), CACHE / "partial")
            (CACHE / "partial").rename(CACHE / recipe)
    return Kernel(CACHE / recipe)


def _build(scratch, target):
    (headers,) = _dependencies("linux-headers-amd64", "linux-headers-")
    release = headers.removeprefix("linux-headers-")
    sources = [headers, *_dependencies(headers, "linux-(?:headers|kbuild)-")]
    run("apt-get", "download", f"linux-image-{release}", "busybox-static", *sources, cwd=scratch)
    tree = scratch / "tree"
    with ThreadPoolExecutor() as pool:
        image = pool.submit(_unpack_image, scratch, release, target)
        for package in [*sources, "busybox-static"]:
            run("dpkg-deb", "-x", next(scratch.glob(f"{package}_*.deb")), tree)
        drivers = _compile_drivers(tree, release, scratch / "driver")
        image.result()
    for driver in drivers:
        shutil.copy(driver, target / "lib/modules" / release)
    shutil.copy(next(tree.glob("**/bin/busybox")), target)
    run("depmod", "-b", target, release)


def _dependencies(package, prefix):
    names = re.findall(rf"Depends: ({prefix}\S+)", run("apt-cache", "depends", package))
    assert names, f"apt does not know {package}: this needs Debian on x86-64, and apt-get update"
    return names


def _unpack_image(scratch, release, target):
    image = scratch / "image"
    run("dpkg-deb", "-x", next(scratch.glob("linux-image-*.deb")), image)
    source = next(image.glob(f"**/lib/modules/{release}"))
    patterns = ["modules.*", *(f"kernel/{pattern}" for pattern in MODULES)]
    for path in [path for pattern in patterns for path in source.glob(pattern)]:
        moved = target / "lib/modules" / release / path.relative_to(source)
        moved.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, moved)
    (target / "vmlinux").write_bytes(_decompress((image / f"boot/vmlinuz-{release}").read_bytes()))


def _decompress(vmlinuz):
    """QEMU boots the plain kernel too, and an emulated CPU takes seconds to unpack it."""
    (setup_sectors,) = struct.unpack_from("B", vmlinuz, 0x1F1)
    (payload_offset,) = struct.unpack_from("<I", vmlinuz, 0x248)
    payload = vmlinuz[(setup_sectors + 1) * 512 + payload_offset :]
    return lzma.LZMADecompressor().decompress(payload) if payload[1:5] == b"7zXZ" else vmlinuz


def _compile_drivers(tree, release, folder):
    headers = tree / f"usr/src/linux-headers-{release}"
    makefile = headers / "Makefile"
    makefile.write_text(makefile.read_text().replace("/usr/src", f"{tree}/usr/src"))
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    folder.mkdir()
    for driver in DRIVERS:
        shutil.copy(driver, folder)
    (folder / "Kbuild").write_text("".join(f"obj-m += {driver.stem}.o\n" for driver in DRIVERS))
    run("make", "-C", headers, f"M={folder}", "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")
    return [folder / f"{driver.stem}.ko" for driver in DRIVERS]
