"""Which requests the server answers, and how: the page, and each tab's actions and files."""

import json
import mimetypes
from pathlib import Path
from secrets import compare_digest

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send

from ddsp_dereverb.app.analyse import Analysing
from ddsp_dereverb.app.clean import Cleaning, Separating
from ddsp_dereverb.app.measure import Measuring
from ddsp_dereverb.app.store import Json
from ddsp_dereverb.app.tabs import Tab, Workspace
from ddsp_dereverb.app.takes import plain_name

STATIC = Path(__file__).with_name("static")
# The browser's cache must not keep what the user has deleted.
HEADERS = [("cache-control", "no-store"), ("x-content-type-options", "nosniff")]
COOKIE_SECONDS = 365 * 24 * 3600
UPLOAD_LIMIT, SMALL_BODY = 20 * 10**9, 2**22
OWN_NAMES = ("127.0.0.1", "localhost")
NO_SECRET = "This app is private. Open the whole address that `ddsp-dereverb app` has printed."


def is_from_the_page(request: Request) -> bool:
    """A site can point its own name at this computer, or have the browser send us a request."""
    headers, host = request.headers, request.headers.get("host", "")
    name, _, port = host.lower().partition(":")
    # Pictures and frames are asked for with no origin. A link to the app may be followed.
    is_embedded = (
        headers.get("sec-fetch-site") in ("cross-site", "same-site")
        and headers.get("sec-fetch-dest") != "document"
    )
    is_own_host = name in OWN_NAMES and (port.isdecimal() or not port)
    return is_own_host and headers.get("origin") in (None, f"http://{host}") and not is_embedded


def as_json(answer: Json) -> Response:
    return Response(json.dumps(answer), media_type="application/json")


class Routes:
    """An ASGI app for its own page, in a browser that has the secret in the address or a cookie."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.store, rooms = workspace, workspace.store, Measuring(workspace)
        tabs = Cleaning(workspace, rooms), rooms, Separating(workspace), Analysing(workspace)
        self.tabs = {tab.name: tab for tab in tabs}
        # All ports of a host share its cookies.
        self.cookie = f"ddsp-dereverb-{self.store.port}"
        mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
        routes = [
            Route("/", self.page),
            Route("/api/settings", self.settings),
            Route("/api/storage", self.storage),
            Route("/api/{tab}/{action}", self.act, methods=["POST"]),
            Route("/api/{tab}", self.upload, methods=["PUT"]),
            Route("/files/{tab}/{key:path}", self.download),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
        self.app = Starlette(routes=routes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self.refusal(Request(scope)) or self.app)(scope, receive, send)

    def refusal(self, request: Request) -> PlainTextResponse | None:
        if not is_from_the_page(request):
            return PlainTextResponse("Only the app's own page may use this server.", 403)
        offered = request.query_params.get("token", ""), request.cookies.get(self.cookie, "")
        if not any(compare_digest(each.encode(), self.store.secret.encode()) for each in offered):
            return PlainTextResponse(NO_SECRET, 403)
        if "transfer-encoding" in request.headers:
            return PlainTextResponse("A request must state its length.", 411)
        limit = UPLOAD_LIMIT if request.method == "PUT" else SMALL_BODY
        if int(request.headers.get("content-length", 0)) > limit:
            return PlainTextResponse(f"Too large: the limit is {limit / 1e9:g} GB.", 413)
        return None

    def tab(self, request: Request) -> Tab:
        if tab := self.tabs.get(request.path_params["tab"]):
            return tab
        raise HTTPException(404)

    def page(self, request: Request) -> Response:
        response = FileResponse(STATIC / "index.html")
        response.set_cookie(self.cookie, self.store.secret, COOKIE_SECONDS, httponly=True)
        return response

    def settings(self, request: Request) -> Response:
        limit = {"limit": UPLOAD_LIMIT}
        return as_json({name: tab.settings | limit for name, tab in self.tabs.items()})

    def storage(self, request: Request) -> Response:
        store = self.store
        return as_json({"folder": str(store.folder), "size": store.size(), "lost": store.notices})

    async def act(self, request: Request) -> Response:
        tab, action = self.tab(request), request.path_params["action"]
        try:
            return as_json(await run_in_threadpool(tab.perform, action, await request.json()))
        except Exception as error:
            return self.failure(error)

    def failure(self, error: Exception, name: str = "") -> Response:
        is_gone = isinstance(error, ClientDisconnect)
        return Response() if is_gone else as_json({"error": self.workspace.explain(error, name)})

    async def upload(self, request: Request) -> Response:
        """The body is the file. The tab moves its folder into place, if it keeps it."""
        tab, name = self.tab(request), plain_name(request.query_params.get("name", ""))
        try:
            with self.store.draft() as folder:
                with (folder / name).open("wb") as file:
                    async for piece in request.stream():
                        file.write(piece)
                details = json.loads(request.query_params["details"])
                return as_json(await run_in_threadpool(tab.receive, folder / name, **details))
        except Exception as error:
            return self.failure(error, name)

    def download(self, request: Request) -> Response:
        """Only what a tab offers at this moment, so no request ever names a path."""
        with self.workspace.lock:
            found = self.tab(request).downloads().get(request.path_params["key"])
        if found is None:
            raise HTTPException(404, "That file is no longer in the app.")
        headers = {"content-disposition": "attachment"}
        if isinstance(found, Path):
            return FileResponse(found, headers=headers)
        return StreamingResponse(found, headers=headers, media_type="application/octet-stream")
