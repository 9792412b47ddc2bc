"""`dpfm serve` beside direct calls, and its memory under many clients. It uses only loopback.

python benchmarks/service.py overhead
python benchmarks/service.py memory -m human --requests 1000 --clients 8
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil

from dpfm_runtime import Matcher
from dpfm_runtime.demo import demo_files

FILES = dict(zip(["source", "target"], demo_files().items(), strict=True))


@contextmanager
def server(*flags):
    command = [sys.executable, "-m", "dpfm_cli.main", "serve", "--port", "0", "--json", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = json.loads("".join(process.stdout.readline() for _ in range(3)))["url"]
            yield urlsplit(url).netloc, psutil.Process(process.pid)
        finally:
            process.terminate()


def post(address, route, **fields):
    """A field is text, or a file's name and content."""
    body = b""
    for key, value in fields.items():
        name, data = ("", value.encode()) if isinstance(value, str) else value
        head = f'Content-Disposition: form-data; name="{key}"' + f'; filename="{name}"' * bool(name)
        body += b"--boundary\r\n%s\r\n\r\n%s\r\n" % (head.encode(), data)
    connection = HTTPConnection(address)
    headers = {"Content-Type": "multipart/form-data; boundary=boundary"}
    connection.request("POST", f"/v1/{route}", body + b"--boundary--\r\n", headers)
    reply = connection.getresponse()
    data = reply.read()
    connection.close()
    assert reply.status == 200, data
    return data


def stored(address, file):
    return json.loads(post(address, "shapes", file=file))["id"]


def overhead(args):
    """In CPU time, in turns. The served figure includes the client's."""
    matcher = Matcher(args.model, cache=False)
    with tempfile.TemporaryDirectory() as folder, server("-m", args.model) as (address, process):
        paths = [Path(folder, name) for name, _ in FILES.values()]
        for path, (_, data) in zip(paths, FILES.values(), strict=True):
            path.write_bytes(data)
        pair = [*map(matcher.prepare, paths)]
        ids = {side: stored(address, file) for side, file in FILES.items()}

        def fitted():
            fit = matcher.match(*paths, precise=True).registration
            return fit.folded, fit.crossing  # which the command prints

        def clock():
            return time.process_time() + sum(process.cpu_times()[:2])

        cases = {
            "match, two files": (lambda: matcher.match(*paths), "match", FILES),
            "match, two ids": (lambda: matcher.match(*pair), "match", ids),
            "register, two files": (fitted, "register", FILES),
        }
        for name, (direct, route, fields) in cases.items():
            times = []
            for _ in range(1 + args.rounds):
                start = clock()
                direct()
                between = clock()
                post(address, route, **fields)
                time.sleep(0.1)  # for what it does after the reply
                times.append((between - start, clock() - between))
            plain, served = np.median(times[1:], axis=0)
            print(f"{name}: direct {plain:.3f} s, served {served:.3f} s, {served / plain - 1:+.1%}")


def memory(args):
    """Every tenth request uploads a new shape, into a store that is soon full."""
    flags = "-m", args.model, "--workers", "2", "--store-mb", "200"
    with server(*flags) as (address, process), ThreadPoolExecutor(args.clients) as clients:

        def request(number):
            if number % 10 == 0:
                stored(address, (f"{number}.ply", FILES["source"][1]))
            elif number % 50 == 1:
                post(address, "register", **FILES, output="ply")
            elif number % 10 == 2:
                post(address, "match", **FILES)
            else:
                post(address, "match", **ids)
            return process.memory_info().rss / 1e6

        ids = {side: stored(address, file) for side, file in FILES.items()}
        print(f"at rest {process.memory_info().rss / 1e6:.0f} MB", flush=True)
        sizes = []
        for size in clients.map(request, range(args.requests)):
            sizes.append(size)
            if len(sizes) % 100 == 0:
                last = sizes[-100:]
                print(
                    f"to {len(sizes)}: median {np.median(last):.0f} MB, most {max(last):.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["overhead", "memory"])
    parser.add_argument("-m", "--model", default="auto")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--requests", type=int, default=1000)
    parser.add_argument("--clients", type=int, default=8)
    arguments = parser.parse_args()
    {"overhead": overhead, "memory": memory}[arguments.what](arguments)
