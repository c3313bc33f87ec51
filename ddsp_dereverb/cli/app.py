"""`ddsp-dereverb app`"""

import os
import signal
import time
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from ddsp_dereverb.cli.options import Args, command, flag, option
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.interrupts import stopping_on


@command
@option("--port", click.IntRange(1, 65_535), "[default: as last time, or 7860]")
@option(
    "--folder",
    click.Path(file_okay=False, path_type=Path),
    "Where files and results are kept.  [default: in your user's data folder]",
)
@flag("--no-browser", "Only print the address.")
def app(args: Args) -> None:
    """Clean, measure, separate and analyse in a browser.

    The page is served to you and this computer only, and sends nothing anywhere.
    """
    from ddsp_dereverb.app.server import running_app, usual_folder

    def offer(address: str, words: str) -> None:
        click.echo(address)
        click.echo(words, err=True)
        if not args.no_browser:
            # Through a private file, since every account can read a browser's arguments.
            link = kept / "open.html"
            link.write_text(f'<meta http-equiv="refresh" content="0; url={address}">')
            webbrowser.open(link.as_uri())

    kept = (args.folder or usual_folder()).resolve()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.callback(os.umask, os.umask(0o077))
        for number in signal.Signals:
            if number.name in ("SIGTERM", "SIGHUP"):  # Windows has only the first
                stack.enter_context(stopping_on(number, KeyboardInterrupt()))
        try:
            address = stack.enter_context(running_app(args.port, kept))
        except FileError as error:
            if error.code != "app_running" or args.port:
                raise
            return offer(error.message.details["address"], "The app is running there already.")
        offer(address, f"Open that address. Ctrl-C stops the app, and your files stay in {kept}.")
        while True:
            time.sleep(3600)
