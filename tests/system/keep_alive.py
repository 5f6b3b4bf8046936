"""HTTP services, and clients that keep their connections and never retry."""

import contextlib
import http.client
import itertools
import socket
import threading
import time
from typing import NamedTuple

from tests.waiting import until


class WebServer:
    """Answers with its name. GET /0.2 takes 0.2 s, and GET /held waits for `release`."""

    def __init__(self, name):
        self.name, self.port = name, 0
        self.delay = 0  # added to every reply
        self.release, self.held = threading.Event(), 0
        self._sockets = set()
        self.start()

    def start(self):
        listener = socket.create_server(("127.0.0.1", self.port), backlog=256)
        self.port = listener.getsockname()[1]
        self._listener = listener
        self._accepting = threading.Thread(target=self._accept, args=[listener], daemon=True)
        self._accepting.start()

    def stop(self):
        """As a kill would: requests in progress get no answer."""
        _cut(self._listener)
        self._accepting.join()
        for sock in list(self._sockets):
            _cut(sock)

    def _accept(self, listener):
        with listener, contextlib.suppress(OSError):
            while True:
                self._sockets.add(sock := listener.accept()[0])
                threading.Thread(target=self._serve, args=[sock], daemon=True).start()

    def _serve(self, sock):
        reply = f"HTTP/1.1 200 OK\r\nContent-Length: {len(self.name)}\r\n\r\n{self.name}".encode()
        with sock, contextlib.suppress(OSError):
            while request := sock.recv(4096):
                page = request.split()[1][1:]
                if page == b"held":
                    self.held += 1
                    self.release.wait()
                else:
                    time.sleep(self.delay + float(page or 0))
                sock.sendall(reply)
        self._sockets.discard(sock)


def _cut(sock):
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


class Client(http.client.HTTPConnection):
    """It connects again only when an answer tells it to."""

    def __init__(self, port):
        super().__init__("127.0.0.1", port, timeout=30)

    def get(self, page=""):
        """Who answered, or else what went wrong."""
        try:
            self.request("GET", f"/{page}")
        except OSError as error:
            self.close()
            return repr(error)
        return self.answer()

    def answer(self):
        try:
            response = self.getresponse()
            name = response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            self.close()
            return repr(error)
        return name if response.status == 200 else f"status {response.status}"

    def picks(self, count):
        return [self.get() for _ in range(count)]


class Outcome(NamedTuple):
    began: float
    seconds: float
    answer: str


class Load:
    """Each client asks for its pages round and round, with a pause after each answer."""

    def __init__(self, port, *, clients=8, pages=("",), pause=0.02):
        self.outcomes = []
        self._done = threading.Event()
        self._threads = [
            threading.Thread(target=self._ask, args=[port, [*pages[i:], *pages[:i]], pause])
            for i in range(clients)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    @property
    def answers(self):
        return {outcome.answer for outcome in self.outcomes}

    def after(self, moment, count):
        """Wait for that many answers to requests that began after a moment."""

        def enough():
            found = [outcome for outcome in self.outcomes if outcome.began > moment]
            return len(found) >= count and found

        return until(enough, f"{count} answers")

    def next(self, count=40):
        return [outcome.answer for outcome in self.after(time.monotonic(), count)]

    def _ask(self, port, pages, pause):
        with contextlib.closing(Client(port)) as client:
            for page in itertools.cycle(pages):
                began = time.monotonic()
                answer = client.get(page)
                self.outcomes.append(Outcome(began, time.monotonic() - began, answer))
                if self._done.wait(pause):
                    return
