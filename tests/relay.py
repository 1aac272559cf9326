"""A TCP relay on loopback that can fall silent, as a link does when the host behind it dies."""

import select
import socket
import threading


class Relay:
    """It runs in threads, so it goes on while an event loop is stalled."""

    def __init__(self, target):
        self.target = target
        self.connections = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._closed = threading.Event()
        self._cut_up_to = 0
        self._threads = [threading.Thread(target=self._accept)]
        self._threads[0].start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed.set()
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def cut(self, then):
        """Its connections carry no more, not even their end. New ones go to `then`, if anywhere."""
        self.target, self._cut_up_to = then, self.connections

    def _accept(self):
        while not self._closed.is_set():
            if select.select([self._listener], [], [], 0.05)[0]:
                self.connections += 1
                given = (self._listener.accept()[0], self.target, self.connections)
                self._threads.append(threading.Thread(target=self._carry, args=given))
                self._threads[-1].start()

    def _carry(self, near, target, number):
        is_unix = target and target.startswith("unix:")
        with near, socket.socket(socket.AF_UNIX if is_unix else socket.AF_INET) as far:
            try:
                if target:
                    host, _, rest = target.partition(":")
                    far.connect(rest if is_unix else (host, int(rest)))
                while target and not self._closed.is_set():
                    ready = select.select([near, far], [], [], 0.05)[0]
                    if number <= self._cut_up_to:
                        break
                    for source in ready:
                        if not (data := source.recv(1 << 16)):
                            return
                        (far if source is near else near).sendall(data)
            except OSError:
                return
            self._closed.wait()
