"""A folder served over HTTP on loopback."""

import contextlib
import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class _BreaksOff(SimpleHTTPRequestHandler):
    def copyfile(self, source, destination):
        destination.write(source.read(100))


@contextlib.contextmanager
def served(folder, cut=False):
    """Gives the folder's URL. With `cut`, every file breaks off after 100 bytes."""
    handler = functools.partial(_BreaksOff if cut else SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
