"""The console's routes. docs/http-api.md describes them."""

import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from rto.errors import RtoError, excerpt
from rto.jobs.formatting import strict_json
from rto.runtime.operator import requests
from rto.web.access import ConsoleAccess
from rto.web.contours import ContourCache
from rto.web.metrics import StatusMetrics
from rto.web.snapshot import Json, Snapshot, open_snapshot
from rto.web.status import moves_of, status_of
from rto.web.trends import GROUPS, Group, Selection, plan_of, trends_of

_LONGEST_BODY = 8192
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly styles its charts in line.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
}

Time = Annotated[float | None, Query(allow_inf_nan=False)]
From = Annotated[Time, Query(alias="from", allow_inf_nan=False)]
To = Annotated[Time, Query(alias="to", allow_inf_nan=False)]
Before = Annotated[int | None, Query(ge=1, le=2**62)]
Limit = Annotated[int, Query(ge=1, le=500)]


@dataclass
class Site:
    """What the console serves. During a replay, `replay` says where it has got to and what it has found."""

    journal: Path
    access: ConsoleAccess
    replay: Json | None = None

    def snapshot(self, at: float | None) -> AbstractContextManager[Snapshot]:
        return open_snapshot(self.journal, self.replay["time"] if at is None and self.replay else at)


def build_api(site: Site) -> FastAPI:
    # The generated documentation would load its scripts from the internet.
    api = FastAPI(openapi_url=None, redirect_slashes=False)

    @api.middleware("http")
    async def check_access(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        path = request.scope["path"]
        is_data = path != "/" and not path.startswith("/static/")
        refusal = site.access.refusal(request.method, is_data, request.headers)
        response = _error(*refusal) if refusal else await answer(request)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    api.exception_handler(RtoError)(lambda _, error: _error(503, str(error)))
    api.exception_handler(HTTPException)(lambda _, error: _error(error.status_code, error.detail))
    api.exception_handler(RequestValidationError)(lambda _, error: _malformed(error.errors()[0], skip=1))
    _add_pages(api)
    _add_queries(api, site)
    _add_monitoring(api, site)
    _add_actions(api, site)
    return api


def _add_pages(api: FastAPI) -> None:
    pages = {each.name: Path(str(each)) for each in files(__package__).joinpath("static").iterdir()}
    plotly = Path(str(files("plotly").joinpath("package_data", "plotly.min.js")))

    @api.get("/")
    def page() -> Response:
        return static("console.html")

    @api.get("/static/{name}")
    def static(name: str) -> Response:
        if name == plotly.name:
            return FileResponse(plotly, media_type=_TYPES[".js"], headers={"Cache-Control": "max-age=3600"})
        if name not in pages:
            raise HTTPException(404)
        return FileResponse(pages[name], media_type=_TYPES[pages[name].suffix])


def _selection(
    group: Annotated[list[Group] | None, Query()] = None,
    search: Annotated[str, Query(max_length=200)] = "",
    limit: Annotated[int, Query(ge=1, le=100)] = 12,
) -> Selection:
    return Selection(group or GROUPS, search, limit)


Selected = Annotated[Selection, Depends(_selection)]


def _add_queries(api: FastAPI, site: Site) -> None:
    # CasADi's functions are not for two threads at once.
    contour_cache, map_lock, moves_lock = ContourCache(), threading.Lock(), threading.Lock()

    @api.get("/api/status")
    def status(request: Request, at: Time = None) -> Response:
        with site.snapshot(at) as snapshot:
            found = status_of(snapshot)
        may_act = found["service"] == "running" and not site.replay and site.access.has_token(request.headers)
        return _json(found | {"may_act": may_act, "replay": site.replay})

    @api.get("/api/trends")
    def trends(selection: Selected, start: From = None, end: To = None, at: Time = None) -> Response:
        if start is not None and end is not None and start > end:
            return _error(400, "from: it is after to. Swap them.")
        with site.snapshot(at) as snapshot:
            return _json(trends_of(snapshot, selection, start, end))

    @api.get("/api/plan")
    def plan(selection: Selected, at: Time = None) -> Response:
        with site.snapshot(at) as snapshot:
            return _json(plan_of(snapshot, selection))

    @api.get("/api/moves")
    def moves(before: Before = None, limit: Limit = 25, at: Time = None) -> Response:
        with moves_lock, site.snapshot(at) as snapshot:
            return _json(moves_of(snapshot, before, limit))

    @api.get("/api/map")
    def contours(at: Time = None) -> Response:
        with map_lock, site.snapshot(at) as snapshot:
            return _json({"map": contour_cache.map_of(snapshot)})

    @api.get("/api/events")
    def events(before: Before = None, limit: Limit = 50, at: Time = None) -> Response:
        with site.snapshot(at) as snapshot:
            return _json({"events": snapshot.journal.events(before, limit)})

    @api.get("/api/actions")
    def actions(limit: Limit = 50, at: Time = None) -> Response:
        with site.snapshot(at) as snapshot:
            return _json({"actions": [each._asdict() for each in snapshot.journal.actions(limit)]})


def _add_monitoring(api: FastAPI, site: Site) -> None:
    @api.get("/health")
    def health() -> Response:
        with open_snapshot(site.journal) as snapshot:
            now = status_of(snapshot)
        if (found := now["service"]) == "running":
            found = "ok" if now["link"]["status"] == "up" else "link-down"
        return _json({"status": found}, 200 if found == "ok" else 503)

    @api.get("/metrics")
    def metrics() -> Response:
        with open_snapshot(site.journal) as snapshot:
            return Response(
                generate_latest(StatusMetrics(status_of(snapshot))), media_type=CONTENT_TYPE_LATEST
            )


def _add_actions(api: FastAPI, site: Site) -> None:
    @api.post("/api/actions")
    async def act(request: Request) -> Response:
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > _LONGEST_BODY:
                return _error(413, f"An action takes at most {_LONGEST_BODY} bytes. Shorten it.")
        try:
            wanted = requests.OperatorRequest.model_validate_json(body)
        except ValidationError as error:
            return _malformed(error.errors()[0])
        if site.replay:
            return _error(409, "A replay takes no actions.")
        origin = request.client.host if request.client else ""
        answer = await run_in_threadpool(requests.ask, site.journal, wanted, origin)
        if not answer.accepted:
            return _error(409, answer.message)
        return _json({"status": "ok", "message": answer.message})


def _json(content: Json, code: int = 200) -> Response:
    return JSONResponse(strict_json(content), code)


def _error(code: int, message: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if code == 401 else None
    return JSONResponse({"status": "error", "message": message}, code, headers)


def _malformed(error: Any, skip: int = 0) -> Response:
    where = excerpt(".".join(map(str, error["loc"][skip:]))) or "the request"
    return _error(400, f"{where}: {excerpt(error['msg'].removeprefix('Value error, '), 200)}.")
