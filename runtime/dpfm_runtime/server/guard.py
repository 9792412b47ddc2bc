"""What every request passes before its body is read: host, origin, token, size and queue."""

import asyncio
import hashlib
import hmac
import ipaddress
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

HEALTH = "/v1/health"
_SILENCE = 30.0  # seconds; an upload that stalls would keep its place in the queue
_DRAIN = 5.0  # seconds; many clients read no reply until they have sent all
_HEADERS = {
    "Content-Security-Policy": "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class Rules:
    hosts: frozenset[str]  # names that it answers to, beside loopback's
    any_address: bool  # also to IP addresses, which no other site can make its own name
    token: str | None
    most_bytes: int
    most_requests: int  # at work or waiting


def refusal(status: int, message: str) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status)
    return JSONResponse({"error": message.encode(errors="replace").decode()}, status, headers)


class Guard:
    def __init__(self, app: ASGIApp, rules: Rules) -> None:
        self._app, self._rules = app, rules
        self._admitted = 0  # only the event loop's thread touches it

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        request = Request(scope)
        is_work = request.method == "POST" or scope["path"].startswith("/v1/study/")
        reply = self._stranger(request) or self._without_token(request)
        if reply := reply or self._over_limit(request, is_work):
            return await _reply_early(reply, receive, with_headers)
        self._admitted += is_work
        try:
            await self._app(scope, self._bounded(receive), with_headers)
        finally:
            self._admitted -= is_work

    def _stranger(self, request: Request) -> Response | None:
        headers = request.headers
        if not self._is_ours(host := headers.get("host", "")):
            return refusal(403, f"does not answer to the host {host[:80]!r}; see --allow-host")
        origin = headers.get("origin")
        is_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        if (origin is not None and origin.partition("://")[2].lower() != host.lower()) or (
            headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link
        ):
            return refusal(403, "takes no requests from other sites' pages")
        return None

    def _is_ours(self, host: str) -> bool:
        with suppress(ValueError):
            name = ("@" not in host and urlsplit(f"//{host}").hostname) or ""
            if name == "localhost" or name in self._rules.hosts:
                return True
            return ipaddress.ip_address(name).is_loopback or self._rules.any_address
        return False

    def _without_token(self, request: Request) -> Response | None:
        if (token := self._rules.token) is None or request.scope["path"] == HEALTH:
            return None
        # Cookies are shared among a host's ports, so each token has one of its own.
        proof = _digest(token)
        cookie = f"dpfm-{_digest(proof)[:8]}"
        in_address = request.query_params.get("token", "")
        if request.scope["path"] == "/" and hmac.compare_digest(_digest(in_address), proof):
            reply = RedirectResponse("./", 303)  # which takes the token out of the address bar
            reply.set_cookie(cookie, proof, httponly=True, samesite="lax")
            return reply
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        shown = (
            _digest(given.strip()) if scheme.lower() == "bearer" else request.cookies.get(cookie)
        )
        if hmac.compare_digest((shown or "").encode(), proof.encode()):
            return None
        return refusal(
            401, "needs its token: send `Authorization: Bearer TOKEN`, or open /?token=TOKEN"
        )

    def _over_limit(self, request: Request, is_work: bool) -> Response | None:
        if int(request.headers.get("content-length", 0)) > self._rules.most_bytes:
            return refusal(413, self._too_large)
        if is_work and self._admitted >= self._rules.most_requests:
            return refusal(503, f"is busy with {self._admitted} requests; try again shortly")
        return None

    @property
    def _too_large(self) -> str:
        return f"the request is over {self._rules.most_bytes / 1e6:g} MB; see --max-upload-mb"

    def _bounded(self, receive: Receive) -> Receive:
        """A body that is sent in chunks states no length."""
        size, is_whole = 0, False

        async def counted() -> Message:
            nonlocal size, is_whole
            try:
                message = await asyncio.wait_for(receive(), None if is_whole else _SILENCE)
            except TimeoutError:
                raise HTTPException(408, "the upload has stalled") from None
            size, is_whole = size + len(message.get("body", b"")), not message.get("more_body")
            if size > self._rules.most_bytes:
                raise HTTPException(413, self._too_large)
            return message

        return counted


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


async def _reply_early(reply: Response, receive: Receive, send: Send) -> None:
    """The whole reply goes at once. Closing on an unread body would lose it, so that is skipped."""
    await send(
        {"type": "http.response.start", "status": reply.status_code, "headers": reply.raw_headers}
    )
    await send({"type": "http.response.body", "body": reply.body, "more_body": True})
    with suppress(TimeoutError):
        async with asyncio.timeout(_DRAIN):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})
