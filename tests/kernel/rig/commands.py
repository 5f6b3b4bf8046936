"""Run a system tool, and fail with what it said."""

import os
import shutil
import subprocess

PACKAGES = "qemu-system-x86 nftables iproute2 ipvsadm kmod cpio gcc make systemd dbus-daemon"


def run(*command, **options):
    program = shutil.which(command[0], path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, f"{command[0]} is missing; the kernel tests need: apt-get install {PACKAGES}"
    done = subprocess.run(
        [program, *map(str, command[1:])], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, f"{' '.join(map(str, command))}:\n{done.stdout}{done.stderr}"
    return done.stdout
