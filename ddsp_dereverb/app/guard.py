"""Which requests the server answers: those of its own page, in the browser that has the secret."""

from secrets import compare_digest

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

UPLOAD_LIMIT, SMALL_BODY = 20 * 10**9, 2**22
OWN_NAMES = ("127.0.0.1", "localhost")
NO_SECRET = "This app is private. Open the whole address that `ddsp-dereverb app` has printed."


def is_from_the_page(headers: Headers) -> bool:
    """A site can point its own name at this computer, or have the browser send us a request."""
    host = headers.get("host", "")
    name, _, port = host.lower().partition(":")
    # Pictures and frames are asked for with no origin. A link to the app may be followed.
    is_embedded = (
        headers.get("sec-fetch-site") in ("cross-site", "same-site")
        and headers.get("sec-fetch-dest") != "document"
    )
    is_own_host = name in OWN_NAMES and (port.isdecimal() or not port)
    return is_own_host and headers.get("origin") in (None, f"http://{host}") and not is_embedded


class Guard:
    """ASGI middleware. The `secret` comes in the address, or in the cookie of that name."""

    def __init__(self, app: ASGIApp, secret: str, cookie: str) -> None:
        self.app, self.secret, self.cookie = app, secret, cookie

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self.refusal(Request(scope)) or self.app)(scope, receive, send)

    def refusal(self, request: Request) -> PlainTextResponse | None:
        if not is_from_the_page(request.headers):
            return PlainTextResponse("Only the app's own page may use this server.", 403)
        offered = request.query_params.get("token", ""), request.cookies.get(self.cookie, "")
        if not any(compare_digest(each.encode(), self.secret.encode()) for each in offered):
            return PlainTextResponse(NO_SECRET, 403)
        if "transfer-encoding" in request.headers:
            return PlainTextResponse("A request must state its length.", 411)
        limit = UPLOAD_LIMIT if request.method == "PUT" else SMALL_BODY
        if int(request.headers.get("content-length", 0)) > limit:
            return PlainTextResponse(f"Too large: the limit is {limit / 1e9:g} GB.", 413)
        return None
