"""An HTTP proxy in front of a real node, which spoils the requests that a test tells it to."""

import http.client
import json
import threading
from collections import deque
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        proxy = self.server.proxy
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.seen.append(self)
        with suppress(OSError):
            (proxy.script.popleft() if proxy.script else proxy.otherwise)(self)

    do_GET = do_PUT = do_POST = do_DELETE = do_CONNECT = serve

    def log_message(self, *_):
        pass

    def upstream(self, body=None):
        headers = {name: value for name, value in self.headers.items() if name.lower() != "content-length"}
        connection = http.client.HTTPConnection(self.server.proxy.target, timeout=30)
        connection.request(self.command, self.path, body or self.body, headers | {"Connection": "close"})
        return closing(connection.getresponse())

    def answer(self, status, body, headers=()):
        self.send_response_only(status)  # Without `Server`, so that it passes for a node.
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Connection", "close")
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def begin_stream(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        self.close_connection = True

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))


def forward(exchange):
    with exchange.upstream() as response:
        if response.status == 200 and exchange.path.startswith("/v1/watch"):
            exchange.begin_stream()
            while data := response.read1():
                exchange.chunk(data)
        else:
            kept = [(n, v) for n, v in response.getheaders() if n == "ETag" or n.startswith("Kvstore-")]
            exchange.answer(response.status, response.read(), kept)


def hang_up(exchange):
    exchange.close_connection = True


def lose_answer(exchange):
    with exchange.upstream() as response:
        response.read()
    hang_up(exchange)


def cut_answer(exchange):
    with exchange.upstream() as response:
        body = response.read()
    head = b'HTTP/1.1 200 OK\r\nETag: "1"\r\nContent-Length: %d\r\n\r\n' % len(body)
    exchange.wfile.write(head + body[: len(body) // 2])
    hang_up(exchange)


def stall(exchange):
    exchange.rfile.read(1)  # until the client gives up
    hang_up(exchange)


def failure(status, code):
    return {"status": status, "error": {"code": code, "message": f"planted {code}"}}


def refuse(status, code, headers=()):
    return lambda exchange: exchange.answer(status, json.dumps(failure(status, code)).encode(), headers)


def fail_keys(keys, status, code, applied=False):
    """In a batch, answer the operations on these keys with an error."""

    def act(exchange):
        operations = json.loads(exchange.body)["ops"]
        passed = [each for each in operations if applied or each["key"].encode() not in keys]
        with exchange.upstream(json.dumps({"ops": passed}).encode()) as response:
            results = dict(zip((each["key"] for each in passed), json.load(response)["results"], strict=True))
        results |= {key.decode(): failure(status, code) for key in keys}
        exchange.answer(200, json.dumps({"results": [results[each["key"]] for each in operations]}).encode())

    return act


def cut_stream(after_bytes):
    def act(exchange):
        with exchange.upstream() as response:
            exchange.begin_stream()
            left = after_bytes
            while left and (data := response.read1(left)):
                exchange.chunk(data)
                left -= len(data)

    return act


class Proxy:
    def __init__(self, target):
        self.target = target
        self.script = deque()
        self.otherwise = forward
        self.seen = []
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Exchange)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
