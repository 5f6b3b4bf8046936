"""A program for the guest: open a session for root, as pam_systemd would, until it is killed."""

import ctypes
import signal

MANAGER = b"org.freedesktop.login1", b"/org/freedesktop/login1", b"org.freedesktop.login1.Manager"
SESSION = 0, 0, b"sshd", b"tty", b"user", b"", b"", 0, b"", b"", 1, b"", b"far", 0

if __name__ == "__main__":
    library, bus, reply = ctypes.CDLL("libsystemd.so.0"), ctypes.c_void_p(), ctypes.c_void_p()
    assert library.sd_bus_open_system(ctypes.byref(bus)) >= 0
    call = *MANAGER, b"CreateSession", None, ctypes.byref(reply), b"uusssssussbssa(sv)", *SESSION
    assert library.sd_bus_call_method(bus, *call) >= 0
    signal.pause()  # the session lasts while a descriptor in the reply is open
