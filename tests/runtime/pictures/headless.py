"""Just enough of the DevTools protocol, over a pipe, to use a page as a person would."""

import base64
import io
import json
import os
import select
import subprocess

import numpy as np
from PIL import Image

WIDTH, HEIGHT = 800, 500
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--no-first-run",
    "--disable-quic",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
LEFT = {"button": "left", "clickCount": 1}
TWO_FRAMES = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


class Browser:
    def __init__(self, program, profile):
        as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        # Chromium takes commands on descriptor 3 and answers on 4.
        redirect = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self.process = subprocess.Popen(
            [*redirect, program, *FLAGS, *as_root, f"--user-data-dir={profile}", "about:blank"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self.unread, self.events, self.session = b"", [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Page", "Runtime", "Log", "Network"]:
            self.call(f"{domain}.enable")
        self.resize(WIDTH, HEIGHT)

    def resize(self, width, height, mobile=False):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": mobile}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def close(self):
        with self.process:
            self.process.stdin.close()  # it leaves when its pipe closes

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has quit"
            self.unread += chunk
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        command = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while "id" not in (answer := self.receive()):
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path if isinstance(path, str) else path.as_uri())
        self.loaded()

    def reload(self):
        self.events.clear()
        self.call("Page.reload")
        self.loaded()

    def loaded(self):
        while not self.seen("Page.loadEventFired"):
            self.receive()
        self.evaluate(TWO_FRAMES)

    def evaluate(self, code):
        answer = self.call(
            "Runtime.evaluate", expression=code, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=kind, x=float(x), y=float(y), **more)
        self.evaluate(TWO_FRAMES)

    def until(self, condition):
        self.evaluate(
            "new Promise((done, fail) => { setTimeout(() => fail(document.body.innerText), 100000);"
            f"const look = () => ({condition}) ? done() : setTimeout(look, 50); look(); }})"
        )
        self.evaluate(TWO_FRAMES)

    def settle(self):
        """Until the page has no request under way."""
        self.until("document.body.ariaBusy === 'false'")

    def all(self, selector, value="each.textContent"):
        """Of the elements that show."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.filter(e => e.checkVisibility()).map(each => {value})")

    def text(self, selector):
        return "".join(self.all(selector))

    def boxes(self, selector):
        """(k, 4) x, y, width and height."""
        found = self.all(selector, "each.getBoundingClientRect().toJSON()")
        return np.array([[each[key] for key in ("x", "y", "width", "height")] for each in found])

    def centre_of(self, selector):
        box = self.boxes(selector)[0]
        return box[:2] + box[2:] / 2

    def tap(self, x, y):
        self.call("Input.dispatchMouseEvent", type="mousePressed", x=x, y=y, **LEFT)
        self.mouse("mouseReleased", x, y, **LEFT)

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).scrollIntoViewIfNeeded()")
        self.tap(*self.centre_of(selector))

    def drag(self, start, step, button="left"):
        held = {"button": button, "buttons": 1 if button == "left" else 2}
        self.mouse("mousePressed", *start, clickCount=1, **held)
        self.mouse("mouseMoved", *np.add(start, step), **held)
        self.mouse("mouseReleased", *np.add(start, step), button=button, clickCount=1)

    def press(self, *keys, shift=False):
        for key in keys:
            code = {"windowsVirtualKeyCode": 9} if key == "Tab" else {}
            for kind in "rawKeyDown", "keyUp":
                self.call("Input.dispatchKeyEvent", type=kind, key=key, modifiers=8 * shift, **code)
        self.evaluate(TWO_FRAMES)

    def download(self, selector, folder):
        """The file that a click gives."""
        self.call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.events = [each for each in self.events if "download" not in each.get("method", "")]
        self.click(selector)
        while not any(each["state"] == "completed" for each in self.seen("Page.downloadProgress")):
            self.receive()
        return folder / self.seen("Page.downloadWillBegin")[0]["suggestedFilename"]

    def screenshot(self):
        png = base64.b64decode(self.call("Page.captureScreenshot")["data"])
        return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))

    def problems(self):
        logged = [each["entry"] for each in self.seen("Log.entryAdded")]
        printed = self.seen("Runtime.consoleAPICalled")
        errors = [
            each for each in logged + printed if "error" in (each.get("level"), each.get("type"))
        ]
        return errors + self.seen("Runtime.exceptionThrown")
