"""Boot a QEMU guest that runs one command with this machine's Python, tools and checkout.

The guest has no network card, and it sees those folders read-only, at their usual paths.
"""

import fcntl
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from tests.kernel.rig.commands import run
from tests.kernel.rig.kernel import CHECKOUT, cached_kernel

LIFETIME_SECONDS = 900
OUTPUT = "/dev/ttyS1"  # what the command writes here comes out of Guest.output
KERNEL_OPTIONS = [
    "console=ttyS0 quiet panic=-1",
    "no_timer_check",  # on a busy machine that check fails, and the kernel panics
    "norandmaps",  # so that QEMU translates each library once, not once for each process
    "mitigations=off init_on_alloc=0 cryptomgr.notests",
]

INIT = """#!/busybox sh
set -e
/busybox mount -t proc proc /proc
/busybox mount -t sysfs sysfs /sys
/busybox mount -t devtmpfs devtmpfs /dev
/busybox mkdir /dev/shm
/busybox ln -s /proc/self/fd /dev/fd
/busybox ln -s fd/0 /dev/stdin
/busybox stty -F {output} raw
for module in /boot/*; do /busybox insmod $module; done
{mounts}
echo /tools/modprobe > /proc/sys/kernel/modprobe
/usr/bin/ip link set lo up
cd {checkout}
/usr/bin/env -i {command} || true
/busybox poweroff -f
"""
MOUNT = (
    "/busybox mkdir -p {path}; /busybox mount -t 9p -o "
    "ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 share{index} {path}"
)
MODPROBE = '#!/busybox sh\nexec /usr/sbin/modprobe -d {kernel} "$@"\n'


class Guest:
    def __init__(self, command, folder):
        run("qemu-system-x86_64", "--version")
        kernel = cached_kernel()
        shares = _shared_folders(kernel)
        self._console = folder / "console.log"
        initramfs = _make_initramfs(kernel, shares, command, folder)
        self._process = subprocess.Popen(
            _qemu_command(kernel, initramfs, shares, self._console),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=(folder / "qemu.log").open("w"),
        )
        self.output = self._process.stdout
        # A full pipe would hold the guest up while another one is being read.
        fcntl.fcntl(self.output, fcntl.F_SETPIPE_SZ, 1 << 20)

    def last_words(self):
        logs = sorted(self._console.parent.glob("*.log"))
        return "\n".join(log.read_text(errors="replace")[-6000:] for log in logs)

    def stop(self):
        self._process.terminate()
        self._process.communicate()


def _shared_folders(kernel):
    wanted = [Path("/usr"), Path(sys.base_prefix), Path(sys.prefix), CHECKOUT, kernel.root]
    wanted += [Path(entry) for entry in sys.path if Path(entry).is_absolute()]
    wanted.append(Path(sys.executable).resolve().parent)
    folders = {form for path in wanted if path.is_dir() for form in (path, path.resolve())}
    return sorted(path for path in folders if not folders.intersection(path.parents))


def _init_script(shares, command):
    path = f"/tools:{Path(sys.executable).parent}:/usr/sbin:/usr/bin"
    environment = [f"PATH={path}", "HOME=/root", "LANG=C.UTF-8"]
    environment += [f"{name}={os.environ[name]}" for name in ["PYTHONPATH"] if name in os.environ]
    mounts = [MOUNT.format(index=i, path=shlex.quote(str(share))) for i, share in enumerate(shares)]
    return INIT.format(
        output=OUTPUT,
        mounts="\n".join(mounts),
        checkout=shlex.quote(str(CHECKOUT)),
        command=shlex.join([*environment, *command]),
    )


def _make_initramfs(kernel, shares, command, folder):
    root = folder / "root"
    for name in ["boot", "dev", "etc", "proc", "root", "run", "sys", "tmp", "tools", "var/tmp"]:
        (root / name).mkdir(parents=True)
    for name in ["bin", "lib", "lib64", "sbin"]:
        (root / name).symlink_to(f"usr/{name}")
    (root / "var/run").symlink_to("/run")
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n::1 localhost\n")
    (root / "etc/passwd").write_text("root:x:0:0::/root:/bin/sh\n")
    (root / "etc/protocols").write_text("tcp 6 TCP\nudp 17 UDP\n")
    shutil.copy("/etc/ld.so.cache", root / "etc")
    shutil.copy(kernel.root / "busybox", root)
    for order, module in enumerate(kernel.files_to_load("virtio_pci", "9pnet_virtio", "9p")):
        shutil.copy(module, root / "boot" / f"{order:02}-{module.name}")
    scripts = {
        "init": _init_script(shares, command),
        "tools/modprobe": MODPROBE.format(kernel=shlex.quote(str(kernel.root))),
    }
    for name, text in scripts.items():
        (root / name).write_text(text)
        (root / name).chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    run("cpio", "-o", "-H", "newc", "-R", "0:0", "-O", folder / "initramfs", input=names, cwd=root)
    return folder / "initramfs"


def _qemu_command(kernel, initramfs, shares, console):
    command = ["timeout", str(LIFETIME_SECONDS), "qemu-system-x86_64", "-accel", "tcg"]
    command += ["-cpu", "Nehalem", "-smp", "2", "-m", "2G"]  # NumPy needs x86-64-v2
    command += ["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]
    command += ["-serial", f"file:{console}", "-serial", "stdio"]
    command += ["-kernel", kernel.root / "vmlinux", "-initrd", initramfs]
    command += ["-append", " ".join(KERNEL_OPTIONS)]
    for index, share in enumerate(shares):
        path = str(share).replace(",", ",,")
        options = "security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", f"local,path={path},mount_tag=share{index},{options}"]
    return command
