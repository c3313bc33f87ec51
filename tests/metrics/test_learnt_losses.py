import random

import pytest
import torch
from support.training import small_recogniser

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.metrics.adversarial import AdversarialLoss, picture
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.metrics.speech_features import SpeechFeatureLoss
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training.sources import at_level

VOICE = at_level(synthetic_voice(0.5, 16_000, random.Random(0))[None, None], -26)
NOISY = VOICE + 0.02 * torch.randn(VOICE.shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("seed", range(3))
def test_the_discriminators_learn_during_a_head_start_and_the_model_only_after_it(seed):
    """Noise is told from a tone at every point, so the scores reach their aims of 1 and 0."""
    torch.manual_seed(seed)
    tone = 0.07 * torch.sin(0.3 * torch.arange(1200))[None, None]
    noisy = (tone + 0.05 * torch.randn(tone.shape)).requires_grad_()
    loss = AdversarialLoss([0.008], 16, head_start=40)
    optimiser = torch.optim.Adam(loss.parameters(), 0.003, (0.5, 0.99))
    for _ in range(40):
        optimiser.zero_grad()
        loss(noisy, tone, 8000).backward()
        optimiser.step()
    assert not noisy.grad.any()
    real, restored = (loss.discriminators[0](picture(x, 8000, 0.008))[-1][0] for x in (tone, noisy))
    assert real.mean() > restored.mean() + 0.7
    before = loss(noisy, tone, 8000)
    before.backward()
    assert loss(noisy - 1e-4 * noisy.grad.sign(), tone, 8000) < before


def test_the_models_term_never_reaches_the_discriminators():
    losses = [AdversarialLoss([0.008], 8, head_start=calls) for calls in (0, 9)]
    losses[1].load_state_dict(losses[0].state_dict())
    for loss in losses:
        loss(NOISY, VOICE, 16_000).backward()
    torch.testing.assert_close(*([each.grad for each in loss.parameters()] for loss in losses))
    assert losses[0].eval()(NOISY, VOICE, 16_000) == 0


def test_the_features_are_those_of_wav2vec2(tmp_path):
    loss = SpeechFeatureLoss(small_recogniser(tmp_path))
    transformers = pytest.importorskip("transformers")
    config = transformers.Wav2Vec2Config(conv_dim=[16] * 7)
    oracle = transformers.models.wav2vec2.modeling_wav2vec2.Wav2Vec2FeatureEncoder(config)
    state = {f"{n}.conv.weight": loss.get_buffer(f"kernel_{n}") for n in range(7)}
    state |= {"0.layer_norm.weight": loss.gain, "0.layer_norm.bias": loss.shift}
    oracle.conv_layers.load_state_dict(state)
    audio = NOISY[0] / SPEECH_RMS + 0.3
    wanted = torch.nn.functional.layer_norm(oracle(audio).mT, [16])
    found = loss.features(audio, *loss.first_layer(audio))
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=0)


def test_the_feature_loss_grows_with_the_error_and_saves_no_weights(tmp_path):
    loss = SpeechFeatureLoss(small_recogniser(tmp_path))
    same, near, far = (loss(VOICE.lerp(NOISY, share), VOICE, 16_000) for share in (0, 0.1, 1))
    assert same == 0 < near < far and loss(NOISY, 0 * VOICE, 16_000) == 0
    assert not loss.state_dict()


def test_a_folder_without_the_model_is_named(tmp_path):
    with pytest.raises(FileError) as caught:
        SpeechFeatureLoss(str(tmp_path))
    assert caught.value.code == "wrong_weights"
