"""Make a socket that only one group can write to, for a writer can change the server's speed."""

from __future__ import annotations

import errno
import grp
import os
import socket
import struct
import sys
from pathlib import Path

from lowgear_agent.errors import AgentError

# From linux/posix_acl.h and linux/posix_acl_xattr.h.
_ACL_VERSION = 2
_OWNER, _OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20
_READ_WRITE, _NO_ID = 6, 0xFFFFFFFF


def bind_private(path: Path, group: str | None) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    bound = False
    try:
        make_folder(path.parent)
        _clear_stale(path)
        listener.bind(str(path))
        bound = True
        path.chmod(0o660)
        if group is not None:
            admit_group(path, group)
    except (AgentError, OSError) as error:
        listener.close()
        if bound:
            path.unlink()
        if isinstance(error, AgentError):
            raise
        raise AgentError(
            f"Cannot listen on {path}: {error.strerror or error}. Choose another --socket."
        ) from error
    return listener


def _clear_stale(path: Path) -> None:
    """Remove the socket of an agent that was killed, but nothing else."""
    if not path.is_socket():
        if path.exists():
            raise OSError(errno.EEXIST, "it exists and is not a socket")
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as caller:
        if caller.connect_ex(str(path)) == errno.ECONNREFUSED:
            path.unlink()


def make_folder(folder: Path) -> None:
    """The unit's umask would leave a new folder closed to the service."""
    if not folder.exists():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        folder.chmod(0o755)


def admit_group(path: Path, group: str) -> None:
    try:
        gid = grp.getgrnam(group).gr_gid
    except KeyError:
        raise AgentError(f"There is no group {group}. Check --socket-group.") from None
    try:
        try:
            os.chown(path, -1, gid)
        except PermissionError:
            # Under its unit the agent has no CAP_CHOWN, but a file's owner may always set an ACL.
            if sys.platform != "linux":
                raise
            os.setxattr(path, "system.posix_acl_access", _acl_for(gid))
    except OSError as error:
        raise AgentError(
            f"Cannot let the group {group} write to {path}: {error.strerror}. Run the agent as a "
            f"member of that group (SupplementaryGroups={group} in its unit), or put --socket on "
            "a file system with ACLs."
        ) from error


def _acl_for(gid: int) -> bytes:
    entries = [
        (_OWNER, _READ_WRITE, _NO_ID),
        (_OWNING_GROUP, 0, _NO_ID),
        (_NAMED_GROUP, _READ_WRITE, gid),
        (_MASK, _READ_WRITE, _NO_ID),
        (_OTHERS, 0, _NO_ID),
    ]
    return struct.pack("<I", _ACL_VERSION) + b"".join(struct.pack("<HHI", *e) for e in entries)
