"""Only the app's own page, in its user's browser, may use the server."""

import http.client
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from urllib.parse import urlencode, urlsplit

import pytest

pytest.importorskip("starlette")

from ddsp_dereverb.app.routes import UPLOAD_LIMIT
from ddsp_dereverb.app.server import listen, running_app
from ddsp_dereverb.errors import InputError

UPLOAD = "/api/analyse?" + urlencode({"name": "a.wav", "details": '{"id": "a", "field": "file"}'})
ROUTES = [
    ("GET", "/"),
    ("GET", "/static/main.js"),
    ("GET", "/api/storage"),
    ("GET", "/files/measure/sweep.wav"),
    ("POST", "/api/clean/look"),
    ("PUT", UPLOAD),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def app(folder):
    with running_app(0, folder) as address:
        yield urlsplit(address)


def cookie(app):
    return f"ddsp-dereverb-{app.port}={app.query.removeprefix('token=')}"


def ask(app, method="GET", path="/", body=b"{}", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", app.port)) as connection:
        connection.request(method, path, body, {"Cookie": cookie(app)} | headers)
        answer = connection.getresponse()
        answer.body = answer.read()
        return answer


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_nothing_is_answered_without_the_secret(app, method, path):
    assert ask(app, method, path).status == 200
    for wrong in ("", cookie(app)[:-1], f"ddsp-dereverb-{app.port}=é"):
        assert ask(app, method, path, Cookie=wrong).status == 403


def test_the_printed_address_gives_the_cookie_and_nothing_is_cached(app):
    answer = ask(app, path=f"/?{app.query}", Cookie="")
    assert app.hostname == "127.0.0.1" and answer.headers["cache-control"] == "no-store"
    assert answer.headers["set-cookie"].startswith(f"{cookie(app)}; HttpOnly")
    for token in ("", "%C3%A9", "0" * 48):
        assert ask(app, path=f"/?token={token}", Cookie="").status == 403


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost"])
def test_the_page_is_served_under_both_its_names(app, name):
    assert ask(app, Host=f"{name}:{app.port}", Origin=f"http://{name}:{app.port}").status == 200


@pytest.mark.parametrize("host", ["site.example:1", "127.0.0.1.example", "localhost:1@example", ""])
def test_another_host_is_refused(app, host):
    assert ask(app, Host=host).status == 403
    assert ask(app, "PUT", UPLOAD, Host=host, Origin=f"http://{host}").status == 403


@pytest.mark.parametrize("origin", ["https://site.example", "null", "http://127.0.0.1:1"])
def test_another_origin_is_refused(app, origin):
    assert ask(app, "PUT", UPLOAD, Origin=origin).status == 403


def test_another_site_may_link_to_the_page_but_not_frame_it(app):
    for place, status in {"document": 200, "iframe": 403, "image": 403}.items():
        headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": place}
        assert ask(app, **headers).status == status


def test_an_upload_over_the_limit_or_of_no_stated_length_is_refused_unread(app):
    assert ask(app, "PUT", UPLOAD, **{"Content-Length": str(UPLOAD_LIMIT + 1)}).status == 413
    assert ask(app, "PUT", UPLOAD, b"", **{"Transfer-Encoding": "chunked"}).status == 411


def test_a_request_reaches_only_what_a_tab_offers(app, folder):
    for path in ("/files/clean/../ddsp-dereverb.json", "/static/../store.py", "/files/scratch/a"):
        assert ask(app, path=path).status == 404
    assert "error" in json.loads(ask(app, "POST", "/api/clean/keep").body)
    named = json.dumps({"name": "file", "value": str(folder / "ddsp-dereverb.json")})
    assert b"ddsp-dereverb.json" not in ask(app, "POST", "/api/analyse/set_field", named).body
    outside = UPLOAD.replace("%22a%22", "%22..%2Fb%22")
    assert "error" in json.loads(ask(app, "PUT", outside).body) and not (folder / "b").exists()


def wait_until(is_so):
    for _ in range(3000):
        if is_so():
            return
        time.sleep(0.02)
    pytest.fail("it never happened")


def begin_upload(app, folder):
    link = socket.create_connection(("127.0.0.1", app.port))
    head = f"PUT {UPLOAD} HTTP/1.1\r\nHost: localhost\r\nCookie: {cookie(app)}\r\n"
    link.sendall(f"{head}Content-Length: 100\r\n\r\nhalf".encode())
    wait_until(lambda: any(folder.glob("scratch/*/a.wav")))
    return link


def test_a_cut_upload_leaves_nothing(app, folder):
    begin_upload(app, folder).close()
    wait_until(lambda: not any(folder.glob("scratch/*/a.wav")))


def test_no_upload_and_no_late_connection_keeps_the_app_from_stopping(tmp_path):
    def knock(port):
        with suppress(OSError):
            while len(links) < 200:
                links.append(socket.create_connection(("127.0.0.1", port), 1))
                time.sleep(0.001)

    with ThreadPoolExecutor(1) as browser, running_app(0, tmp_path) as address:
        links = [begin_upload(urlsplit(address), tmp_path)]
        browser.submit(knock, urlsplit(address).port)
    for link in links:
        link.close()
    assert not any(tmp_path.rglob("*.wav"))


def test_answers_are_not_held_back_for_an_acknowledgement():
    with listen(0, 0) as server, socket.create_connection(server.getsockname()):
        link, _ = server.accept()
        with link:
            assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_port_that_is_taken_is_named(app, tmp_path):
    with pytest.raises(InputError) as refusal, running_app(app.port, tmp_path):
        pass
    assert refusal.value.code == "port_taken"
