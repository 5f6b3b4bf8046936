"""Tell the Lowgear agent how many requests this process holds, and how long each took.

    app = AsgiMiddleware(app)        # or WsgiMiddleware(app)

    requests = RequestCounter()      # or, anywhere else:
    with requests.timed():
        handle(request)

It needs only the standard library, so this file can be copied into a service.

It runs inside other people's processes, and must never hang or break one. So a request takes no
lock, since a fork or a signal handler can find any lock held, and that rules out `threading` and
`logging` too. It trusts no fork hook, since servers written in C run none. And it trusts no
descriptor, since a service may close them all.
"""

from __future__ import annotations

import _socket  # gevent and eventlet replace `socket` with one that is tied to an event loop
import _thread
import atexit
import errno
import logging
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from typing import Any, cast

log = logging.getLogger(__name__)

DEFAULT_SOCKET = "/run/lowgear/activity.sock"
DURATIONS_SUFFIX = ".durations"  # added to the socket's path
REPEAT_SECONDS = 0.9
RETRY_SECONDS = 0.005  # when the agent's queue was full; it doubles while the queue stays so
_THREAD_SECONDS = 0.1  # the longest wait for the heartbeat's thread to start or to end
_MOST_SENDS = 3  # for one change, while other threads keep changing the count
_BATCH_DURATIONS, _BATCH_SECONDS = 64, 1.0
_MOST_UNSENT = 4096  # durations that wait for room in the agent's queue
_LONGEST_SECONDS = 1e6
_QUEUE_FULL = (errno.EAGAIN, errno.ENOBUFS)


class RequestCounter:
    """A context manager around each request. Safe among threads, forks and signal handlers."""

    def __init__(
        self, path: str | os.PathLike[str] | None = None, *, application: str | None = None
    ) -> None:
        self._path = os.fspath(path or os.environ.get("LOWGEAR_SOCKET", DEFAULT_SOCKET))
        self._application = application or os.environ.get("LOWGEAR_APPLICATION", "")
        self._senders: dict[int, _Sender] = {}  # by pid
        self._closed = self._complained = False
        sender = self._sender()
        self._complain(sender.report())
        # A program that embeds Python may be about to fork from C, so there the first request
        # starts the heartbeat.
        if getattr(sys, "orig_argv", None):
            sender.heartbeat.start()
        atexit.register(self.close)

    def __enter__(self) -> None:
        if not self._closed:
            self._sender().enter()

    def __exit__(self, *_: object) -> None:
        if not self._closed:
            self._sender().leave()

    def timed(self) -> _TimedRequest:
        """A context manager for one request, which counts it and also records its duration."""
        return _TimedRequest(self)

    def record(self, seconds: float) -> None:
        """Report the duration of a request that has ended. What is no duration is left out."""
        if not self._closed and isinstance(seconds, (int, float)) and seconds >= 0:
            self._sender().record(min(seconds, _LONGEST_SECONDS))

    def close(self) -> None:
        """Stop reporting. A process need not call this before it exits."""
        self._closed = True
        if sender := self._senders.pop(os.getpid(), None):
            sender.close()

    def _sender(self) -> _Sender:
        """A forked child is a new sender, and holds none of its parent's requests."""
        pid = os.getpid()
        if sender := self._senders.get(pid):
            return sender
        for ancestor in self._senders.copy().keys() - {pid}:
            self._senders.pop(ancestor, None)
        return self._senders.setdefault(pid, _Sender(self._path, self._application, self._complain))

    def _complain(self, failure: OSError | None) -> None:
        """Log once for each outage. Never called from a request."""
        if failure is None:
            self._complained = False
        elif not self._complained and failure.errno not in _QUEUE_FULL:
            self._complained = True
            with suppress(Exception):
                log.warning("Cannot reach the Lowgear agent at %s: %s", self._path, failure)


class _Sender:
    """One process's count of requests."""

    def __init__(
        self, path: str, application: str, complain: Callable[[OSError | None], None]
    ) -> None:
        self._path = path
        self._complain = complain
        self._name = b"%d-%x" % (os.getpid(), time.monotonic_ns())  # containers share pids
        self._requests: list[None] = []  # appending and popping are atomic, and `+=` is not
        self._socket: _Socket | None = None
        self._behind = False  # the agent's queue had no room for the latest count
        self._durations = _DurationSender(path + DURATIONS_SUFFIX, application)
        self.heartbeat = _Heartbeat(self._repeat)

    def enter(self) -> None:
        self.heartbeat.start()
        self._check_socket()
        try:
            self._requests.append(None)
            self._send()
        except BaseException:  # from a signal handler, and `with` will not call __exit__
            self.leave()
            raise

    def leave(self) -> None:
        try:
            self._check_socket()
        finally:
            try:  # noqa: SIM105, as each call gives a signal handler a chance to raise first
                self._requests.pop()
            except IndexError:  # the request began before a fork
                pass
        self._send()

    def record(self, seconds: float) -> None:
        self.heartbeat.start()
        self._durations.add(seconds)

    def report(self) -> OSError | None:
        return self._check_socket() or self._send()

    def close(self) -> None:
        self.heartbeat.stop()
        self._requests.clear()
        self.report()
        self._durations.flush()
        self._socket = None

    def _repeat(self) -> bool:
        failure = self.report()
        self._durations.flush()
        self._complain(failure)
        return not self._behind

    def _check_socket(self) -> OSError | None:
        """Kept apart from sending, so that no other thread runs between a change and its send."""
        if (sock := self._socket) is None or not sock.is_ours():
            self._socket = None
            try:
                self._socket = _Socket()
            except OSError as error:
                return _system_failure(error)
        return None

    def _send(self) -> OSError | None:
        """Sends can overtake each other, so each is made again if the count changed meanwhile."""
        if (sock := self._socket) is None:
            return None
        for _ in range(_MOST_SENDS):
            count = len(self._requests)
            try:
                sock.sendto(b"%d %s" % (count, self._name), self._path)
            except OSError as error:
                self._set_behind(error.errno in _QUEUE_FULL)
                return _system_failure(error)
            if count == len(self._requests):
                self._set_behind(False)
                return None
        self._set_behind(True)
        return None

    def _set_behind(self, behind: bool) -> None:
        was_behind, self._behind = self._behind, behind
        if behind and not was_behind:
            self.heartbeat.hurry()


class _DurationSender:
    """Sends in batches. It has its own socket, or unread batches could leave no room for counts."""

    def __init__(self, path: str, application: str) -> None:
        self._path = path
        self._ending = f" {application}".rstrip().encode(errors="replace")
        self._unsent: deque[bytes] = deque(maxlen=_MOST_UNSENT)  # its methods are atomic
        self._socket: _Socket | None = None
        self._due = 0.0  # it passes only if the heartbeat cannot run

    def add(self, seconds: float) -> None:
        self._unsent.append(b"%.6f" % seconds)
        if len(self._unsent) >= _BATCH_DURATIONS or time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        self._due = time.monotonic() + _BATCH_SECONDS
        for _ in range(0, len(self._unsent), _BATCH_DURATIONS):
            if not (batch := self._take_batch()):
                return
            try:
                if (sock := self._socket) is None or not sock.is_ours():
                    sock = self._socket = _Socket()
                sock.sendto(b",".join(batch) + self._ending, self._path)
            except OSError as error:
                if _system_failure(error).errno in _QUEUE_FULL:
                    self._unsent.extend(batch)
                    return
                # No agent, or one that takes no durations. A later one wants no stale ones.

    def _take_batch(self) -> list[bytes]:
        batch: list[bytes] = []
        with suppress(IndexError):
            for _ in range(_BATCH_DURATIONS):
                batch.append(self._unsent.popleft())
        return batch


def _system_failure(error: OSError) -> OSError:
    """Raise what came from a signal handler, such as the service's own TimeoutError."""
    if error.errno is None and "AF_UNIX" not in str(error):  # a path that is too long has no errno
        raise error
    return error.with_traceback(None)


class _Socket(_socket.socket):
    """Never writes to its descriptor, nor closes it, once the number has gone to another file."""

    _fstat = staticmethod(os.fstat)  # the module's names may be gone when __del__ runs
    _identity: tuple[int, int] | None = None

    def __init__(self) -> None:
        super().__init__(_socket.AF_UNIX, _socket.SOCK_DGRAM)
        self.setblocking(False)
        status = self._fstat(self.fileno())
        self._identity = status.st_dev, status.st_ino

    def is_ours(self) -> bool:
        try:
            status = self._fstat(self.fileno())
        except OSError as error:
            if error.errno is None:
                raise
            return False
        return (status.st_dev, status.st_ino) == self._identity

    def __del__(self) -> None:
        if self.is_ours():
            self.close()
        else:
            self.detach()


class _Heartbeat:
    """A thread that calls `beat` regularly, and sooner when that returns False."""

    def __init__(self, beat: Callable[[], bool]) -> None:
        self._beat = beat
        self._pid = os.getpid()
        self._unstarted = [True]  # whoever pops this starts the thread
        self._running = self._stopping = False
        self._hurried, self._started, self._ended = _Event(), _Event(), _Event()

    def start(self) -> None:
        if not self._unstarted or _uwsgi_has_yet_to_fork():
            return
        try:
            self._unstarted.pop()
            _unpatched("start_new_thread")(self._run, ())
        except IndexError:
            pass
        except RuntimeError:  # no threads here, or none left for now
            self._unstarted.append(True)
        else:
            self._running = True
            self._started.wait(_THREAD_SECONDS)  # so that a fork finds it asleep

    def hurry(self) -> None:
        self._hurried.set()

    def stop(self) -> None:
        """A thread that outlives its interpreter can abort the process."""
        self._stopping = True
        self.hurry()
        if self._running:
            self._ended.wait(_THREAD_SECONDS)

    def _run(self) -> None:
        if _is_native_thread():  # the service's signals are for its own threads
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        self._started.set()
        delay = REPEAT_SECONDS
        while not self._stopping:
            hurried = self._hurried.wait(delay)
            if self._stopping or os.getpid() != self._pid:  # a green thread survives a fork
                break
            if self._beat():
                delay = REPEAT_SECONDS
            else:
                delay = RETRY_SECONDS if hurried else min(2 * delay, REPEAT_SECONDS)
        self._ended.set()


class _Event:
    """Unlike threading.Event, it has no lock that `set` could wait for. A wait clears it."""

    def __init__(self) -> None:
        self._unset = _unpatched("allocate_lock")()
        self._unset.acquire(False)

    def set(self) -> None:
        with suppress(RuntimeError):  # it is set already
            self._unset.release()

    def wait(self, seconds: float) -> bool:
        return bool(self._unset.acquire(True, seconds))


def _unpatched(name: str) -> Any:
    """Under gevent, a green heartbeat would stop for as long as a request computes."""
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original("_thread", name)
    return getattr(_thread, name)


def _is_native_thread() -> bool:
    return isinstance(_unpatched("start_new_thread"), type(len))


def _uwsgi_has_yet_to_fork() -> bool:
    """If a thread wants the GIL when C code forks, the child waits for ever for it to take it."""
    worker_id = getattr(sys.modules.get("uwsgi"), "worker_id", None)
    return worker_id is not None and worker_id() == 0


class _Stopwatch:
    """Records one duration, however often it is stopped. Without a counter it records none."""

    def __init__(self, counter: RequestCounter | None) -> None:
        self._counter = counter
        self._began = time.monotonic()

    def stop(self) -> None:
        counter, self._counter = self._counter, None
        if counter:
            counter.record(time.monotonic() - self._began)


class _TimedRequest:
    def __init__(self, counter: RequestCounter) -> None:
        self._counter = counter

    def __enter__(self) -> None:
        self._stopwatch = _Stopwatch(self._counter)
        self._counter.__enter__()

    def __exit__(self, *_: object) -> None:
        self._counter.__exit__(None, None, None)
        self._stopwatch.stop()


class AsgiMiddleware:
    """Counts and times HTTP requests. A WebSocket is a connection, not a request."""

    def __init__(
        self,
        app: Callable[..., Awaitable[None]],
        counter: RequestCounter | None = None,
        *,
        timed: bool = True,
    ) -> None:
        self._app = app
        self._counter = counter or RequestCounter()
        self._timed = timed

    async def __call__(self, scope: Mapping[str, Any], receive: object, send: Any) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        stopwatch = _Stopwatch(self._counter if self._timed else None)

        async def send_and_time(message: Mapping[str, Any]) -> None:
            await send(message)
            if message.get("type") == "http.response.body" and not message.get("more_body"):
                stopwatch.stop()  # no user waits for the background tasks that follow

        try:
            with self._counter:
                return await self._app(scope, receive, send_and_time)
        finally:
            stopwatch.stop()


class WsgiMiddleware:
    """Counts and times a request until the server closes its body, which may be computed lazily."""

    def __init__(
        self,
        app: Callable[..., Iterable[bytes]],
        counter: RequestCounter | None = None,
        *,
        timed: bool = True,
    ) -> None:
        self._app = app
        self._counter = counter or RequestCounter()
        self._timed = timed

    def __call__(self, environ: Mapping[str, Any], start_response: object) -> Iterable[bytes]:
        request = _Request(self._counter, timed=self._timed)
        try:
            body = self._app(environ, start_response)
            return _until_closed(body, request, environ.get("wsgi.file_wrapper"))
        except BaseException:
            request.end()
            raise


class _Request:
    """Ends once, however often its body is closed, and also if the body is only dropped."""

    def __init__(self, counter: RequestCounter, *, timed: bool) -> None:
        self._counter: RequestCounter | None = None
        self._stopwatch = _Stopwatch(counter if timed else None)
        self.close_body: Callable[[], object] | None = None
        counter.__enter__()
        self._counter = counter

    def close(self) -> None:
        close_body, self.close_body = self.close_body, None
        try:
            self._stopwatch.stop()  # no user waits for the clean-up
            if close_body:
                close_body()
        finally:
            self.end()

    def end(self) -> None:
        counter, self._counter = self._counter, None
        if counter:
            counter.__exit__(None, None, None)
            self._stopwatch.stop()

    __del__ = end


def _until_closed(body: Any, request: _Request, file_wrapper: object) -> Iterable[bytes]:
    """A server uses sendfile only if it gets back the very object that its file wrapper made."""
    request.close_body = getattr(body, "close", None)
    if isinstance(file_wrapper, type) and isinstance(body, file_wrapper):
        try:
            cast(Any, body).close = request.close
        except AttributeError:  # it is written in C
            request.end()
    elif isinstance(body, bytes) or (_is_function(file_wrapper) and hasattr(body, "read")):
        request.end()  # uWSGI takes plain bytes, and its wrapper returns the file itself
    else:
        return (_SizedBody if isinstance(body, Sized) else _Body)(body, request.close)
    return cast("Iterable[bytes]", body)


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)


class _Body:
    def __init__(self, chunks: Iterable[bytes], close: Callable[[], None]) -> None:
        self._chunks = chunks
        self.close = close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._chunks)


class _SizedBody(_Body):
    """Servers work out Content-Length for a body of one chunk."""

    def __len__(self) -> int:
        return len(cast("Sized", self._chunks))
