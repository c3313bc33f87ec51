"""Serving the app on this computer only."""

import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from platformdirs import user_data_path

from ddsp_dereverb.errors import InputError, require

NEEDED = "uvicorn", "starlette", "filelock", "pydantic"
USUAL_PORTS = range(7860, 7960)


def usual_folder() -> Path:
    return user_data_path("ddsp-dereverb", appauthor=False) / "app"


def listen(port: int | None, last: int) -> socket.socket:
    """The `last` port comes first, since pages that are still open look for the app there."""
    for each in [port] if port is not None else [last] * bool(last) + [*USUAL_PORTS]:
        with suppress(OSError):
            listening = socket.create_server(("127.0.0.1", each))
            # asyncio sets this only on sockets of its own. Without it, each answer waits 40 ms.
            listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            return listening
    cause = f"cannot listen on {f'port {port}' if port else 'any port'}"
    raise InputError("port_taken", cause, "choose another `port`")


@contextmanager
def running_app(port: int | None = None, folder: Path | None = None) -> Iterator[str]:
    """Serve the app and yield its address, with the secret. Its files are kept in `folder`."""
    uvicorn, *_ = (require(name, "app") for name in NEEDED)
    from ddsp_dereverb.app.routes import HEADERS, Routes
    from ddsp_dereverb.app.store import open_store
    from ddsp_dereverb.app.tabs import Workspace

    folder = (folder or usual_folder()).resolve()
    with open_store(folder) as store, listen(port, store.port) as listening:
        store.serve_on(listening.getsockname()[1])
        with closing(Workspace(store)) as workspace:  # which stops the work that is under way
            plain = {"ws": "none", "lifespan": "off", "headers": HEADERS}
            quiet = {"log_config": None, "access_log": False}  # a log would hold the secret
            server = uvicorn.Server(uvicorn.Config(Routes(workspace), **plain, **quiet))
            thread = threading.Thread(target=server.run, args=([listening],))
            thread.start()
            try:
                yield store.address
            finally:
                server.should_exit = True
                # uvicorn would wait for any upload or download, and for a connection that opens
                # just now. The page sends its file again.
                while thread.is_alive():
                    for connection in list(server.server_state.connections):
                        with suppress(RuntimeError):  # the loop has just ended
                            connection.loop.call_soon_threadsafe(connection.transport.abort)
                    thread.join(0.1)
