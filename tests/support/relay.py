"""A relay on loopback in front of the S3 server, which adds the faults that it never shows."""

import http.client
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# From the list of error codes in Amazon's reference for S3.
_ERRORS = {
    "throttle": (503, "SlowDown", "Please reduce your request rate."),
    "fail": (500, "InternalError", "We encountered an internal error. Please try again."),
    "deny": (403, "AccessDenied", "Access Denied"),
}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def _forward(self, body):
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        upstream.request(self.command, self.path, body, headers)
        reply = upstream.getresponse()
        content = reply.read()
        upstream.close()
        headers = {n: v for n, v in reply.getheaders() if n != "Transfer-Encoding"}
        return reply.status, headers, content

    def _relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self)
        self.close_connection = fault in ("hang up", "break off")
        if fault == "hang up":
            return
        if fault in _ERRORS:
            status, code, message = _ERRORS[fault]
            content = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()
            headers = {}
        else:
            status, headers, content = self._forward(body)
        self.send_response_only(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if fault == "break off" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _relay


@contextmanager
def relay(s3, fault):
    """Yields its address. `fault(request)` names what happens to a request, if anything does."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.upstream, server.fault = s3.ports["s3.port"], fault
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
