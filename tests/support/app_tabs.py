"""Working the app's tabs as their scripts do, with no server and no browser."""

import itertools
import shutil
from contextlib import closing, contextmanager

from support.decays import RATE, noise, save

from ddsp_dereverb.app.bench import Bench
from ddsp_dereverb.app.routes import Routes
from ddsp_dereverb.app.store import open_store
from ddsp_dereverb.app.tabs import Workspace
from ddsp_dereverb.app.takes import plain_name

_numbers = itertools.count()


@contextmanager
def opened(folder):
    with open_store(folder) as store, closing(Workspace(store)) as workspace:
        store.serve_on(7860)
        yield Routes(workspace).tabs


def add(tab, *names, source=None, **details):
    """Upload a second of noise, or `source`, under each name. Gives their ids."""
    ids = []
    for name in names:
        if isinstance(tab, Bench):
            details |= {"place": -next(_numbers), "modified": None, "follows": bool(ids)}
        with tab.store.draft() as folder:
            sent = save(folder / "sent.wav", 0.1 * noise(1, RATE))
            if source:
                shutil.copy(source, sent)
            ids.append(f"id-{next(_numbers)}")
            tab.receive(sent.rename(folder / plain_name(name)), **{"id": ids[-1]} | details)
    return ids


def finish(tab):
    """Its state, once no work is left."""
    while True:
        for threads in (tab.workspace.turns, tab.workspace.analyses):
            threads.submit(int).result()
        if not (state := tab.perform("look", {})).get("job"):
            return state
