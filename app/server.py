"""The server. It listens on the loopback address, and answers only its own page, whose address holds a token."""

import json
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

import uvicorn
from filelock import FileLock, Timeout
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from popfem.app.actions import ACTIONS
from popfem.app.draft import DRAFTS, Draft, last_open
from popfem.app.folder import MOST_TEXT, MOST_UPLOAD, Folder
from popfem.app.study import Study
from popfem.results.explorer import section
from popfem.results.report import policy_source
from popfem.runtime.errors import InputError, PopfemError, for_the_user

_PATIENCE = 20.0  # seconds for which the page's question for news is left open
_SCRIPTS = ("elements", "form", "drawing", "questions", "start", "app")
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "same-origin", "X-Content-Type-Options": "nosniff"}


def serve(case: Path | None, port: int, announce: Callable[[str], None]) -> None:
    """Serve the current folder until Ctrl-C. ``announce`` is given the page's address. Port 0 is any free one."""
    folder, token = Folder(Path.cwd()), secrets.token_urlsafe(24)
    draft = Draft.of(folder, str(case)) if case else None
    with suppress(InputError):  # the last case may have gone
        draft = draft or ((name := last_open(folder)) and Draft.of(folder, name)) or None
    folder.write(f"{DRAFTS}/.gitignore", b"*\n")
    try:
        with FileLock(folder.at(f"{DRAFTS}/lock"), blocking=False), _listener(port) as listener:
            announce(f"http://127.0.0.1:{listener.getsockname()[1]}/{token}/")
            app = guarded(application(Study(folder), draft, token), token)
            quiet = uvicorn.Config(app, log_level="critical", ws="none", timeout_graceful_shutdown=0)
            uvicorn.Server(quiet).run([listener])
    except Timeout:
        raise InputError(f"The app is running in {folder.root} already. Use its page, or stop it first.") from None


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"--port {port} cannot be used: {error.strerror}. Choose another, or leave it out.") from None


def guarded(app: ASGIApp, token: str) -> ASGIApp:
    """Refuse a request without the token, by another name than the loopback's, or from another site's page."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
                MutableHeaders(scope=message).setdefault("Content-Security-Policy", _POLICY)
            await send(message)

        if scope["type"] == "lifespan":
            return await app(scope, receive, send)
        headers, given = Headers(scope=scope), scope["path"][1:].partition("/")[0]
        own = f"http://{(host := headers.get('host', ''))}"
        is_local = host.partition(":")[0] in ("127.0.0.1", "localhost")
        is_own = headers.get("origin", own if scope["method"] == "GET" else None) == own
        is_allowed = is_local and is_own and secrets.compare_digest(given.encode(), token.encode())
        refusal = PlainTextResponse("Open the address that `popfem app` has printed.", 403)
        await (app if is_allowed else refusal)(scope, receive, with_headers)

    return guard


def application(study: Study, draft: Draft | None, token: str) -> Starlette:
    """The page, its news, its actions and the files of its results."""

    def own(name: str) -> str:
        return resources.files(__package__).joinpath("page", name).read_text(encoding="utf-8")

    def fixed(content: str, kind: str) -> Callable[[Request], Response]:
        return lambda _: Response(content, media_type=kind)

    async def news(request: Request) -> Response:
        return _json(await study.since(request.path_params["version"], _PATIENCE))

    async def act(request: Request) -> Response:
        if not (action := ACTIONS.get(request.path_params["name"])):
            return Response(status_code=404)
        arguments = json.loads(b"".join([chunk async for chunk in _at_most(request, 4 * MOST_TEXT)]))
        return _json({"value": await action(study, **arguments), "version": study.version})

    async def upload(request: Request) -> Response:
        await study.folder.receive(request.path_params["name"], _at_most(request, MOST_UPLOAD))
        return _json({})

    async def result(request: Request) -> Response:
        answer, name = study.draft.answers.get(request.path_params["question"], {}), request.path_params["name"]
        if name not in answer.get("files", ()) or not (path := study.folder.at(Path(answer["folder"], name))).is_file():
            return PlainTextResponse("This file is gone. Ask the question again.", 404)
        return FileResponse(path, headers={"Content-Security-Policy": for_reports})

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        study.warm_up()
        if draft:
            study.open(draft)
        yield
        study.close()

    # A folder may have come from someone else, so its reports may run no script but popfem's.
    for_reports = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; form-action 'none'; "
    for_reports += f"frame-ancestors 'self'; script-src {policy_source(section.script())}"
    script = section.library() + "".join(own(f"{name}.js") for name in _SCRIPTS)
    routes = [
        Route("/", fixed(own("index.html").replace("<!-- explorer -->", section.MARKUP), "text/html")),
        Route("/app.js", fixed(script, "text/javascript")),
        Route("/app.css", fixed(section.STYLE + own("app.css"), "text/css")),
        Route("/news/{version:int}", news),
        Route("/do/{name}", act, methods=["POST"]),
        Route("/files/{name}", upload, methods=["PUT"]),
        Route("/results/{question}/{name}", result),
    ]
    failures: dict[Any, Any] = dict.fromkeys((PopfemError, OSError, Exception), _failure)
    return Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers=failures, lifespan=lifespan)


async def _at_most(request: Request, size: int) -> AsyncIterator[bytes]:
    too_large = InputError(f"This is over {size // 10**6} MB. Copy a larger file into the app's folder yourself.")
    if int(request.headers.get("content-length", 0)) > size:
        raise too_large
    async for chunk in request.stream():
        if (size := size - len(chunk)) < 0:
            raise too_large
        yield chunk


def _json(content: Any, status: int = 200) -> Response:
    """Dates become text, and numbers that are not finite null."""
    return Response(to_json(content, inf_nan_mode="null"), status, media_type="application/json")


def _failure(_: Request, error: Exception) -> Response:
    return _json({"error": str(for_the_user(error))}, 400)
