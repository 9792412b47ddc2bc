"""The routes."""

import json
import logging
import mimetypes
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache, partial
from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import FastAPI, Form, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, StreamingResponse
from starlette.exceptions import HTTPException

from dpfm_core.errors import DpfmError
from dpfm_runtime.backends.sessions import installed_version
from dpfm_runtime.demo import demo_files
from dpfm_runtime.pictures.page import home_page
from dpfm_runtime.server import forms
from dpfm_runtime.server.crew import Crew
from dpfm_runtime.server.desk import Desk
from dpfm_runtime.server.guard import HEALTH, Guard, Rules, refusal
from dpfm_runtime.server.service import Download, Service, as_json
from dpfm_runtime.server.store import Refusal

_MULTIPART = "multipart/form-data"
_WARNINGS_BYTES = 4000  # clients limit a reply's headers
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": forms.Problem, "description": meaning}
    for status, meaning in {
        400: "a file or an option cannot be used",
        401: "the token is missing or wrong",
        403: "the request has a foreign Host, or comes from another site's page",
        404: "no stored shape has that id",
        413: "the request is too large",
        422: "a field is missing, unknown or of the wrong kind",
        503: "the queue is full",
    }.items()
}
_OR_FILE: dict[int | str, dict[str, Any]] = {
    200: {"content": {"application/octet-stream": {}}, "description": "JSON, or the `output` file"}
}


def make_app(service: Service, rules: Rules, workers: int, desk: Desk | None = None) -> FastAPI:
    crew, version = Crew(workers), installed_version("dpfm-core") or "unknown"

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        crew.close()

    async def done(work: Callable[..., Any], *given: Any) -> Response:
        return await crew.run(partial(_reply, work, *given))

    # The framework's own pages of documentation load scripts from other sites.
    app = FastAPI(
        title="dpfm",
        summary="Match two 3D shapes, or fit one to the other.",
        version=version,
        docs_url=None,
        redoc_url=None,
        lifespan=lifespan,
        responses=_PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(Guard, rules=rules)
    for kind in DpfmError, HTTPException, RequestValidationError:
        app.add_exception_handler(kind, _refused)

    @app.get(HEALTH, response_model=forms.HealthReply)
    async def health() -> dict[str, str]:
        """Answers at once, however busy the server is, and needs no token."""
        return {"status": "ok", "version": version}

    @app.post("/v1/match", response_model=forms.MatchReply, responses=_OR_FILE)
    async def match(form: Annotated[forms.MatchForm, Form(media_type=_MULTIPART)]) -> Response:
        """For each vertex of the source, its vertex on the target: `dpfm match`."""
        return await done(service.match, form)

    @app.post("/v1/register", response_model=forms.RegisterReply, responses=_OR_FILE)
    async def register(
        form: Annotated[forms.RegisterForm, Form(media_type=_MULTIPART)],
    ) -> Response:
        """Move the source onto the target: `dpfm register`."""
        return await done(service.register, form)

    @app.post("/v1/shapes", response_model=forms.ShapeReply)
    async def upload(form: Annotated[forms.ShapeForm, Form(media_type=_MULTIPART)]) -> Response:
        """Prepare a shape once. Its id then stands for the file, until the store needs the room."""
        return await done(service.upload, form)

    @app.delete("/v1/shapes/{id}", status_code=204, response_class=Response)
    async def forget(id: str) -> None:
        """Take a shape out of the store."""
        service.store.remove(id)

    demo = cache(demo_files)

    @app.get("/demo/{name}", include_in_schema=False)
    def demo_file(name: Literal["scan.ply", "body.obj"]) -> Response:
        return Response(demo()[name], media_type="application/octet-stream")

    @app.get("/", include_in_schema=False)
    def home() -> Response:
        if desk is None:
            return HTMLResponse(home_page())
        return StreamingResponse(desk.page(), media_type="text/html")

    if desk is not None:

        @app.get("/v1/study/specimen", include_in_schema=False)
        async def specimen(name: str) -> Response:
            return await done(desk.view, name)

        @app.post("/v1/study/specimen", include_in_schema=False)
        async def correct(name: str, form: forms.CorrectionForm) -> Response:
            return await done(desk.correct, name, form)

    return app


def _reply(work: Callable[..., Any], *given: Any) -> Response:
    """Errors end here too, since one that left the thread would keep the request's arrays alive."""
    try:
        result = work(*given)
        if not isinstance(result, Download):
            return Response(as_json(result), media_type="application/json")
    except DpfmError as error:
        return _refused(None, error)
    except MemoryError:
        return refusal(413, "out of memory; reduce the shapes")
    except Exception as error:
        logging.getLogger("uvicorn.error").exception("a request failed")
        return refusal(500, f"unexpected {type(error).__name__}; the server's log has the details")
    warnings = result.warnings
    while len(listed := json.dumps(warnings)) > _WARNINGS_BYTES:
        warnings = warnings[:-1]
    headers = {
        "Content-Disposition": f"attachment; filename*=utf-8''{quote(result.name)}",
        "Dpfm-Warnings": listed,
    }
    is_shown = result.name.endswith((".html", ".png"))
    kind = mimetypes.guess_type(result.name)[0] if is_shown else "application/octet-stream"
    return Response(result.content, headers=headers, media_type=kind)


def _refused(_: Request | None, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail)
    if isinstance(error, RequestValidationError):
        return refusal(422, "; ".join(dict.fromkeys(map(_in_words, error.errors()))))
    return refusal(error.status if isinstance(error, Refusal) else 400, str(error))


def _in_words(problem: dict[str, Any]) -> str:
    causes = {"missing": "is missing", "extra_forbidden": "is not a field of this request"}
    cause = "must be a file" if "UploadFile" in problem["msg"] else problem["msg"]
    return f"{str(problem['loc'][:2][-1])[:80]}: {causes.get(problem['type'], cause)}"
