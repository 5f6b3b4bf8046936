"""Let one group write to the activity socket, for whoever can write there can slow the server."""

from __future__ import annotations

import grp
import os
import struct
import sys
from pathlib import Path

from lowgear_agent.errors import AgentError

# From linux/posix_acl.h and linux/posix_acl_xattr.h.
_ACL_VERSION = 2
_OWNER, _OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20
_READ_WRITE, _NO_ID = 6, 0xFFFFFFFF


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
