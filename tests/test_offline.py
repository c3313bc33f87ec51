"""Nothing leaves the machine that the user did not ask for."""

import os
import subprocess
import sys

import pytest
from support.speech import WHISPER, fetched

from ddsp_dereverb.metrics.recognition import Recogniser
from ddsp_dereverb.metrics.speech_features import find_weights

SWITCHES = ("ORT_DISABLE_TELEMETRY", "HF_HUB_DISABLE_TELEMETRY", "DISABLE_SAFETENSORS_CONVERSION")


@pytest.fixture
def calls(monkeypatch):
    """The requests that were made to the hub. None is sent."""
    made = []

    def refuse(_, request, **__):
        made.append(request.url)
        raise OSError("no network")

    session = pytest.importorskip("huggingface_hub").get_session()
    monkeypatch.setattr(type(session), "send", refuse)
    return made


def test_reporting_is_switched_off_before_any_library_that_reports_is_imported():
    script = (
        "import os, sys, ddsp_dereverb.live;"
        "assert not {'onnxruntime', 'huggingface_hub'} & sys.modules.keys();"
        f"print(*map(os.getenv, {SWITCHES}))"
    )
    plain = {name: value for name, value in os.environ.items() if name not in SWITCHES}
    found = subprocess.check_output([sys.executable, "-c", script], env=plain)
    assert found.split() == [b"1"] * len(SWITCHES)


def test_a_model_that_is_here_already_is_not_asked_for(tmp_path, monkeypatch, calls):
    hub = pytest.importorskip("huggingface_hub")
    monkeypatch.setattr(hub.constants, "HF_HUB_CACHE", str(tmp_path))
    for name, text in {
        "refs/main": "a" * 40,
        f"snapshots/{'a' * 40}/model.safetensors": "",
    }.items():
        path = tmp_path / "models--mine--front" / name
        path.parent.mkdir(parents=True)
        path.write_text(text)
    assert find_weights("mine/front") == path and not calls


def test_nor_is_a_recogniser_that_was_loaded_before(request):
    Recogniser(fetched(WHISPER))
    calls = request.getfixturevalue("calls")
    assert Recogniser(WHISPER).rate == 16_000 and not calls
