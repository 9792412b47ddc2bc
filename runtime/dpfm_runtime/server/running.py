"""From the command's settings to a server on a socket."""

import ipaddress
import re
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvicorn

from dpfm_core.errors import DpfmError
from dpfm_runtime.server.app import make_app
from dpfm_runtime.server.desk import Desk
from dpfm_runtime.server.guard import Rules
from dpfm_runtime.server.service import Service
from dpfm_runtime.server.store import ShapeStore
from dpfm_runtime.threads import core_count

_MOST_WORKERS = 4  # by default; each holds a match in memory, and may use every core
_LAST_WORDS = 10  # seconds that requests at work get when the server is stopped


@dataclass(frozen=True)
class ServerSettings:
    host: str = "127.0.0.1"
    port: int = 8000  # 0 takes any that is free
    token: str | None = None
    allow_host: Sequence[str] = ()
    workers: int | None = None
    queue: int = 16
    max_upload_mb: float = 200
    store_mb: float = 1000
    study: Path | None = None

    def __post_init__(self) -> None:
        least = {"port": 0, "workers": 1, "queue": 0, "max_upload_mb": 0.001, "store_mb": 0}
        for name, low in least.items():
            value, high = getattr(self, name), 65535 if name == "port" else 10**7
            if value is not None and not low <= value <= high:
                flag = name.replace("_", "-")
                raise DpfmError(f"--{flag} must be from {low} to {high:,}, not {value}")
        if self.token is not None and not re.fullmatch(r"[\w.~+/=-]+", self.token, re.ASCII):
            raise DpfmError("the token must be letters, digits and any of - . _ ~ + / =")


def rules_for(settings: ServerSettings, address: str, workers: int) -> Rules:
    """For a server that is to listen on that IP address."""
    is_open = not ipaddress.ip_address(address).is_loopback
    if is_open and settings.token is None:
        raise DpfmError(
            f"{settings.host}: other computers could reach it, so it needs a token: set DPFM_TOKEN"
        )
    names = [settings.host, *settings.allow_host, *[socket.gethostname()] * is_open]
    hosts = frozenset(re.sub(r"^([^:]+):\d+$", r"\1", name.lower()) for name in names if name)
    limits = int(settings.max_upload_mb * 1e6), workers + settings.queue
    return Rules(hosts, is_open, settings.token, *limits)


class Server:
    """It has its port and its model once it is made, so requests may come before `run`."""

    def __init__(self, settings: ServerSettings, options: Mapping[str, Any]) -> None:
        workers = settings.workers or min(options.get("threads") or core_count(), _MOST_WORKERS)
        where = f"{settings.host}:{settings.port}"
        try:
            found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise DpfmError(f"{settings.host}: is not an address of this computer") from error
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        rules = rules_for(settings, str(address[0]), workers)
        desk = None if settings.study is None else Desk(settings.study, options)
        self.service = Service(options, ShapeStore(settings.store_mb * 1e6))
        try:
            self._socket = socket.create_server(address, family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (")[0]
            raise DpfmError(f"{where}: cannot listen: {cause}; see --host and --port") from error
        # Else a reply's body may wait 40 ms for its head to be acknowledged.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host, port = self._socket.getsockname()[:2]
        host = socket.gethostname() if ipaddress.ip_address(host).is_unspecified else host
        self.url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        config = uvicorn.Config(
            make_app(self.service, rules, workers, desk),
            log_config=None,
            access_log=False,  # an address may hold the token
            server_header=False,
            ws="none",
            timeout_graceful_shutdown=_LAST_WORDS,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Until a signal, or `stop`."""
        with self._socket:
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True
