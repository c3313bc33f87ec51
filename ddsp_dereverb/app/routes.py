"""What the server offers: the page, and each tab's actions, uploads and downloads."""

import json
import mimetypes
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from ddsp_dereverb.app import guard
from ddsp_dereverb.app.analyse import Analysing
from ddsp_dereverb.app.clean import Cleaning, Separating
from ddsp_dereverb.app.measure import Measuring
from ddsp_dereverb.app.store import Json, Store
from ddsp_dereverb.app.tabs import Tab, Workspace
from ddsp_dereverb.app.takes import plain_name

STATIC = Path(__file__).with_name("static")
# The browser's cache must not keep what the user has deleted.
HEADERS = [("cache-control", "no-store"), ("x-content-type-options", "nosniff")]
COOKIE_SECONDS = 365 * 24 * 3600


def as_json(answer: Json) -> Response:
    return Response(json.dumps(answer), media_type="application/json")


class Routes:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.store, rooms = workspace, workspace.store, Measuring(workspace)
        tabs = Cleaning(workspace, rooms), rooms, Separating(workspace), Analysing(workspace)
        self.tabs = {tab.name: tab for tab in tabs}
        # All ports of a host share its cookies.
        self.cookie = f"ddsp-dereverb-{self.store.port}"

    def tab(self, request: Request) -> Tab:
        if tab := self.tabs.get(request.path_params["tab"]):
            return tab
        raise HTTPException(404)

    def page(self, request: Request) -> Response:
        response = FileResponse(STATIC / "index.html")
        response.set_cookie(self.cookie, self.store.secret, COOKIE_SECONDS, httponly=True)
        return response

    def settings(self, request: Request) -> Response:
        limit = {"limit": guard.UPLOAD_LIMIT}
        return as_json({name: tab.settings | limit for name, tab in self.tabs.items()})

    def storage(self, request: Request) -> Response:
        store = self.store
        return as_json({"folder": str(store.folder), "size": store.size(), "lost": store.notices})

    async def act(self, request: Request) -> Response:
        tab, action, body = self.tab(request), request.path_params["action"], await request.body()
        try:
            return as_json(await run_in_threadpool(tab.perform, action, json.loads(body)))
        except Exception as error:
            return as_json({"error": self.workspace.explain(error)})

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
        except ClientDisconnect:
            raise
        except Exception as error:
            return as_json({"error": self.workspace.explain(error, name)})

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


@contextmanager
def application(store: Store) -> Iterator[ASGIApp]:
    """Work that is under way is stopped when the block ends."""
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
    with closing(Workspace(store)) as workspace:
        own = Routes(workspace)
        routes = [
            Route("/", own.page),
            Route("/api/settings", own.settings),
            Route("/api/storage", own.storage),
            Route("/api/{tab}/{action}", own.act, methods=["POST"]),
            Route("/api/{tab}", own.upload, methods=["PUT"]),
            Route("/files/{tab}/{key:path}", own.download),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
        app = Starlette(routes=routes, exception_handlers={ClientDisconnect: lambda *_: Response()})
        yield guard.Guard(app, store.secret, own.cookie)
