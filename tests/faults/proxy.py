"""A loopback TCP proxy whose connections can be cut."""

import contextlib
import socket
import threading

_HOST = "127.0.0.1"


class Proxy:
    def __init__(self, target_port):
        self._target = (_HOST, target_port)
        self._listener = socket.create_server((_HOST, 0))
        self.port = self._listener.getsockname()[1]
        self._sockets, self._lock = set(), threading.Lock()
        self._swallowed = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def swallow(self, *directions):
        """Lose all "requests" or "answers" in silence. With answers lost, work is done but never confirmed."""
        self._swallowed = set(directions)

    def reset(self):
        """End every connection, since each may have lost bytes, and carry new ones again."""
        with self._lock:
            for each in self._sockets:
                _shut(each)
            self._swallowed = set()

    def close(self):
        _shut(self._listener)
        self._listener.close()
        self.reset()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(self._listener.accept()[0],), daemon=True).start()

    def _carry(self, client):
        with contextlib.suppress(OSError), client, socket.create_connection(self._target) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._lock:
                self._sockets |= {client, server}
            answers = threading.Thread(target=self._pump, args=(server, client, "answers"), daemon=True)
            answers.start()
            self._pump(client, server, "requests")
            answers.join()
            with self._lock:
                self._sockets -= {client, server}

    def _pump(self, source, sink, direction):
        has_lost = False  # TCP never delivers what follows a hole
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                has_lost = has_lost or direction in self._swallowed
                if not has_lost:
                    sink.sendall(data)
        _shut(source)
        _shut(sink)


class Switch(Proxy):
    is_on = True

    def _carry(self, client):
        return super()._carry(client) if self.is_on else client.close()


def _shut(connected):
    with contextlib.suppress(OSError):
        connected.shutdown(socket.SHUT_RDWR)
