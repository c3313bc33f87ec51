import pytest
import torch
from support import rooms

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import perceptual, predicted_opinion

distillmos = pytest.importorskip("distillmos")


def test_it_is_the_published_models_score_at_any_level():
    voice = rooms.voice(2, 16_000)
    with torch.no_grad():
        expected = float(distillmos.ConvTransformerSQAModel().eval()(voice))
    assert predicted_opinion(1e-6 * voice[0], 16_000) == pytest.approx(expected, abs=0.01)
    with pytest.raises(InputError) as caught:
        predicted_opinion(0 * voice[0], 16_000)
    assert caught.value.code == "silent"


def test_long_audio_is_heard_in_windows_without_its_pauses(monkeypatch):
    monkeypatch.setattr(perceptual, "listener", lambda _: lambda window: window.shape[-1] / 16_000)
    audio = torch.cat([torch.randn(8000 * 10), torch.zeros(8000 * 30)])
    assert predicted_opinion(audio, 8000) == pytest.approx(7.68)
