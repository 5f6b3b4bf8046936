"""What a service may do to the client. Each runs in a process of its own, which must end well."""

import subprocess
import sys
import textwrap

import pytest

from lowgear_agent import client

# `count()` is what an agent would make of the datagrams so far.
PRELUDE = """
import _thread, ctypes, gc, logging, os, resource, runpy, signal, socket, sys, threading, time
RequestCounter = runpy.run_path(sys.argv[1])["RequestCounter"]
path, senders = sys.argv[2], {}
agent = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
agent.bind(path)
agent.setblocking(False)
timings = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
timings.bind(path + ".durations")

def count():
    try:
        while True:
            number, name = agent.recv(128).split()
            senders[name] = int(number)
    except BlockingIOError:
        return sum(senders.values())

def settles_at(wanted):
    while count() != wanted:
        time.sleep(0.005)
"""

HAZARDS = {
    "a fork from C": """
        counter = RequestCounter(path)
        with counter.timed():
            if (child := ctypes.PyDLL(None).fork()) == 0:
                with counter, counter:
                    os._exit(0)
            assert os.waitpid(child, 0)[1] == 0
            assert count() == 3 and len(senders) == 2
    """,
    "forks while other threads report": """
        counter, done = RequestCounter(path), False
        def serve():
            while not done:
                with counter.timed():
                    pass
        threads = [threading.Thread(target=serve) for _ in range(3)]
        [thread.start() for thread in threads]
        for _ in range(20):
            if (child := os.fork()) == 0:
                with counter.timed():
                    pass
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0
        done = True
        [thread.join() for thread in threads]
    """,
    "logging is stuck when the agent goes": """
        counter, handler = RequestCounter(path), logging.StreamHandler()
        logging.root.addHandler(handler)
        thread = threading.Thread(target=lambda: (handler.acquire(), time.sleep(99)), daemon=True)
        thread.start()
        time.sleep(0.05)
        agent.close()
        with counter.timed():
            os._exit(0)
    """,
    "no threads": """
        def refuse(*_):
            raise RuntimeError("can't start new thread")
        _thread.start_new_thread = threading._start_new_thread = refuse
        counter = RequestCounter(path)
        with counter.timed():
            assert count() == 1
        assert count() == 0
    """,
    "a signal handler makes requests": """
        counter, handled = RequestCounter(path), []
        def handle(*_):
            with counter.timed():
                handled.append(1)
            signal.setitimer(signal.ITIMER_REAL, 0.0002 if len(handled) < 500 else 0)
        signal.signal(signal.SIGALRM, handle)
        handle()
        while len(handled) < 500:
            with counter.timed():
                pass
        with counter.timed():
            settles_at(1)
    """,
    "a signal handler's time-out is not swallowed": """
        counter = RequestCounter(path)
        def handle(*_):
            raise TimeoutError
        signal.signal(signal.SIGALRM, handle)
        for _ in range(200):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.0003)
                while True:
                    with counter.timed():
                        pass
            except TimeoutError:
                pass
    """,
    "the service waits for its signals": """
        counter = RequestCounter(path)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.05)
        assert signal.sigwait([signal.SIGTERM]) == signal.SIGTERM
    """,
    "its descriptor is closed, and goes to a connection": """
        server = socket.create_server(("127.0.0.1", 0))
        counter, idle = RequestCounter(path), RequestCounter(path)
        counter.record(1), idle.record(1), idle.record(2)
        os.closerange(server.fileno() + 1, 100)
        near, far = socket.create_connection(server.getsockname()), server.accept()[0]
        with counter.timed():
            assert count() == 1
        counter.close(), idle.close(), gc.collect()
        near.sendall(b"intact"), far.sendall(b"intact")
        assert far.recv(99) == near.recv(99) == b"intact"
    """,
    "no descriptors are left": """
        logging.disable()
        early = RequestCounter(path)
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        late = RequestCounter(path)
        with early.timed(), late.timed():
            assert count() == 1
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
            settles_at(2)
    """,
    "a default time-out, and a full queue": """
        socket.setdefaulttimeout(100)
        counter = RequestCounter(path)
        for _ in range(2000):
            with counter.timed():
                pass
        with counter, counter:
            settles_at(2)
    """,
    "a path that no socket can have": """
        logging.disable()
        with RequestCounter("/" + "x" * 200).timed():
            pass
    """,
    "an exit in mid-request": """
        import atexit
        def last():
            with counter.timed():
                assert count() == 0
        atexit.register(last)
        counter = RequestCounter(path)
        counter.__enter__()
    """,
    "a fork leaves the parent's durations to the parent": """
        counter = RequestCounter(path)
        counter.record(1), counter.record(2)
        if (child := os.fork()) == 0:
            counter.record(3), counter.close()
            os._exit(0)
        os.waitpid(child, 0), counter.close()
        timings.sendto(b"0", path + ".durations")
        heard = b",".join(iter(lambda: timings.recv(99), b"0"))
        assert sorted(map(float, heard.split(b","))) == [1, 2, 3]
    """,
    "an idle service keeps reporting": """
        counter = RequestCounter(path)
        agent.setblocking(True)
        assert agent.recv(128) == agent.recv(128)
    """,
}


@pytest.mark.parametrize("hazard", HAZARDS)
def test_the_service_comes_to_no_harm(bare_host, hazard):
    script = PRELUDE + textwrap.dedent(HAZARDS[hazard])
    python = [sys.executable, "-I", "-S", "-W", "ignore::DeprecationWarning"]
    command = [*python, "-c", script, client.__file__, bare_host.socket]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr) == (0, "")
