"""A `human` judge with the run on a thread, and ways to reach its page."""

import json
import re
import time
from concurrent.futures import Future
from threading import Thread
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

_DIRECT = build_opener(ProxyHandler({}))


def in_background(work, *arguments):
    future = Future()

    def run():
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def eventually(condition):
    """The condition's first true value. The deadline only keeps a failure from hanging."""
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def printed_link(capsys):
    return re.search(r"http://\S+", capsys.readouterr().err)[0]


def fetch(link, route="", body=None):
    data = None if body is None else json.dumps(body).encode()
    request = Request(link.replace("/?", f"/{route}?"), data, {"Content-Type": "application/json"})
    try:
        with _DIRECT.open(request) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()


def view(link):
    return json.loads(fetch(link, "view")[1])


def next_pair(link):
    return eventually(lambda: (seen := view(link))["stage"] == "judging" and seen)


def act(link, seen, action):
    return fetch(link, "action", {"turn": seen["turn"], "action": action})[0]


def good_side(left):
    return "left" if "good" in left else "right"


def choose_good(link, count=1):
    for _ in range(count):
        seen = next_pair(link)
        assert act(link, seen, good_side(seen["left"])) == 200
