"""A headless Chromium, driven over its debugging pipe, and a small fleet to report on."""

import json
import os
import select
import shutil
import subprocess

import numpy as np
import pytest

from dbnkit.data import Recordings

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1280,2400"
)


class Browser:
    """One tab. `problems` holds its errors and policy violations, and `requests` what it loaded."""

    def __init__(self, process):
        self.process, self.buffer, self.calls, self.session = process, b"", 0, {}
        self.problems, self.requests, self.loaded = [], [], False
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def open(self, path):
        self.problems, self.requests, self.loaded = [], [], False
        self.call("Page.navigate", url=path.as_uri())
        while not (self.loaded and self.value("location.href") == path.as_uri()):
            self._receive()
        assert self.problems == []
        assert self.requests == [path.as_uri()]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll({selector!r})].map(e => e.textContent)")

    def mouse(self, action, selector, across=0.5):
        """Move, press or release the mouse, some share of the way across an element."""
        element = f"document.querySelector({selector!r})"
        self.value(f"{element}.scrollIntoView({{block: 'nearest'}})")
        box = self.value(f"{element}.getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + across * box["width"], "y": box["y"] + box["height"] / 2}
        self.call("Input.dispatchMouseEvent", type=action, button="left", clickCount=1, **place)

    def click(self, selector):
        self.mouse("mousePressed", selector)
        self.mouse("mouseReleased", selector)

    def call(self, method, **params):
        self.calls += 1
        message = {"id": self.calls, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self._receive()).get("id") != self.calls:
            pass
        return answer["result"]

    def _receive(self):
        while b"\0" not in self.buffer:
            assert select.select([self.process.stdout], [], [], 60)[0], "Chromium does not answer"
            chunk = os.read(self.process.stdout.fileno(), 2**20)
            assert chunk, "Chromium has quit"
            self.buffer += chunk
        text, _, self.buffer = self.buffer.partition(b"\0")
        message = json.loads(text)
        match message.get("method"):
            case "Page.loadEventFired":
                self.loaded = True
            case "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"])
            case "Runtime.exceptionThrown" | "Log.entryAdded":
                self.problems.append(message["params"])
        return message


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None or os.name != "posix":
        pytest.skip("needs chromium on PATH, on a POSIX system")
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def fleet():
    """24 descents at 2 Hz. Flight 7 is too fast on steps 30 to 39, with its gear down early."""
    rng, flights = np.random.default_rng(0), []
    for number in range(24):
        left = np.arange(80 + number)[::-1]
        speed, gear = 140 + rng.normal(size=len(left)), (left < 20).astype(float)
        if number == 7:
            speed[30:40], gear[30:40] = 175.0, 1.0
        mode = np.where(left < 10 + number % 3, "land", "cruise").astype(object)
        height = 10.0 * left + rng.normal(size=len(left))
        flights.append({"height": height, "speed": speed, "gear": gear, "mode": mode})
    return Recordings(
        flights,
        [f"flight {number}" for number in range(24)],
        switches=["gear", "mode"],
        units={"speed": "kt"},
        times=[60 + np.arange(len(flight["gear"])) / 2 for flight in flights],
    )
