"""A scripted OpenAI-compatible server on loopback."""

import json
import re
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

HANG_UP = object()


@dataclass
class Raw:
    status: int
    body: object
    headers: dict = field(default_factory=dict)


def completion(content, finish_reason="stop", usage=None, **message):
    choice = {"message": {"content": content, **message}, "finish_reason": finish_reason, "logprobs": None}
    return Raw(200, {"choices": [choice], "usage": usage})


def failure(status, message, code=None, **headers):
    return Raw(status, {"error": {"message": message, "code": code}}, headers)


def replies_in(request):
    return re.findall(r"<reply_[AB]>\n(.*?)\n</reply_[AB]>", request["messages"][-1]["content"], re.DOTALL)


def prefer_good(request):
    first, second = replies_in(request)
    return "A" if first.count("good") >= second.count("good") else "B"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send(self.server.listing)

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request)
        self.server.keys.add(self.headers["Authorization"])
        answer = self.server.answer(request)
        if answer is not HANG_UP:
            self._send(completion(answer) if isinstance(answer, str) else answer)

    def _send(self, raw):
        body = (raw.body if isinstance(raw.body, str) else json.dumps(raw.body)).encode()
        with suppress(ConnectionError):
            self.send_response(raw.status)
            for name, value in {"Content_Type": "application/json", **raw.headers}.items():
                self.send_header(name.replace("_", "-"), value)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *args):
        pass


@contextmanager
def chat_server(answer=prefer_good, listing=None):
    """`answer(request)` returns the model's text, a `Raw` response, or HANG_UP."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.answer, server.requests, server.keys = answer, [], set()
        server.listing = listing or Raw(200, {"data": [{"id": "referee"}]})
        server.settings = {"kind": "http", "base_url": f"http://127.0.0.1:{server.server_port}/v1", "model": "referee"}
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
