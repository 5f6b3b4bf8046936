"""A real logind for the guest's systemd, and the things that hold a host."""

import shutil
import struct
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.kernel.rig.commands import run
from tests.kernel.rig.plugin import is_guest

STOCK = ["sleep.target", "suspend.target", "systemd-suspend.service", "shutdown.target"]
BARE = "[Unit]\nDefaultDependencies=no\n"
SERVICE = BARE + "[Service]\nType=exec\nStandardOutput=append:/run/units.log\n"
LOGIN = Path(__file__).with_name("login.py")
OWN = {
    "dbus.socket": BARE + "[Socket]\nListenStream=/run/dbus/system_bus_socket\n",
    "dbus.service": BARE + "Requires=dbus.socket\nAfter=dbus.socket\n[Service]\nType=notify\n"
    "ExecStart=/usr/bin/dbus-daemon --system --address=systemd: --nofork --nopidfile\n",
    "systemd-logind.service": BARE + "After=dbus.service\n[Service]\n"
    "BusName=org.freedesktop.login1\nExecStart=/lib/systemd/systemd-logind\n",
    "poweroff.target": BARE + "Requires=shutdown.target\nAfter=shutdown.target\n",
    # Each of these holds the host while it runs. The first only looks like a balancer's agent.
    "stranger.service": SERVICE + "User=messagebus\n"
    'ExecStart=/bin/sh -c "sleep 900; exit" lowgear-agent run --role balancer\n',
    "backup.service": SERVICE
    + "ExecStart=systemd-inhibit --what=shutdown --who=backup sleep 900\n",
    "login.service": SERVICE + f'ExecStart="{sys.executable}" -IS "{LOGIN}"\n',
}


def install_logind(units):
    assert is_guest(), "only the guest's systemd may be given these"
    run("systemd-sysusers", "--inline", "u messagebus 101")
    for name in STOCK:
        shutil.copy(f"/lib/systemd/system/{name}", units)
    for name, text in OWN.items():
        (units / name).write_text(text)


@contextmanager
def in_utmp(user):
    assert is_guest(), "only the guest's utmp may be written"
    utmp, user_process, pid = Path("/run/utmp"), 7, 1
    record = struct.pack("hi32s4s32s", user_process, pid, b"pts/0", b"", user.encode())
    utmp.write_bytes(record.ljust(384, b"\0"))
    yield
    utmp.unlink()
