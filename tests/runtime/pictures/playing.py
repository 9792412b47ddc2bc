"""A GLB in other people's programs: three.js's GLTFLoader, and Khronos' validator."""

import base64
import json
import subprocess
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import numpy as np

FOLDER = Path(__file__).with_name("player")
VALIDATE = """
const check = (path) =>
  require("gltf-validator").validateBytes(new Uint8Array(require("fs").readFileSync(path)));
Promise.all(process.argv.slice(1).map(check))
  .then((reports) => console.log(JSON.stringify(reports.map((each) => each.issues.messages))));
"""


def faults(*paths):
    """The validator's errors and warnings, by file."""
    command = ["node", "-e", VALIDATE, *paths]
    done = subprocess.run(command, cwd=FOLDER, capture_output=True, check=True)
    found = [{m["code"] for m in each if m["severity"] < 2} for each in json.loads(done.stdout)]
    return {path.name: codes for path, codes in zip(paths, found, strict=True) if codes}


class Player:
    def __init__(self, browser):
        self.browser = browser

    def _call(self, name, *arguments):
        return self.browser.evaluate(f"{name}(...{json.dumps(arguments)})")

    def load(self, path):
        """The names of its clips."""
        return self._call("load", base64.b64encode(path.read_bytes()).decode())

    def play(self, clip=None, seconds=0):
        return np.array(self._call("play", clip, seconds))

    def picture(self, centre, radius, direction=(0, 0, 1)):
        self._call("draw", list(centre), radius, list(direction))
        return self.browser.screenshot()


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def player_in(browser):
    """Modules are not loaded from files, so the page is served, on loopback."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=FOLDER)) as server:
        Thread(target=server.serve_forever).start()
        try:
            browser.open(f"http://127.0.0.1:{server.server_port}/index.html")
            yield Player(browser)
        finally:
            server.shutdown()
