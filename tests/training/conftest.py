import gc
import sys
from pathlib import Path

import pytest
import torch
from support.training import CODE


@pytest.fixture(scope="module", autouse=True)
def no_garbage_of_other_tests():
    """A job logs to stderr, so what that garbage says as it goes would count as the job's lines."""
    gc.collect()


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """A user's folder, with their module `mine`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    Path("mine.py").write_text(CODE)
    yield
    sys.modules.pop("mine", None)
    torch.use_deterministic_algorithms(False)
