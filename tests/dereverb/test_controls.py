"""Decay, epsilon and MAR's weights as tensors that a network could give."""

import numpy as np
import pytest
import torch
from nara_wpe.wpe import build_y_tilde, get_power_inverse, hermite
from support.decays import noise
from support.rooms import RATE, closeness, record, taps, voice
from torch.nn.functional import pad

from ddsp_dereverb import InputError, dereverb, dsp
from ddsp_dereverb.dereverb import MAR, DecayedDeconvolution, DecayMatrix, SpectralDivision
from ddsp_dereverb.dsp.curves import ALL_OCTAVES_HZ
from ddsp_dereverb.io import load_weights, save_weights

AUDIO, PLAYED = noise(2, 2, 3000).double(), noise(1, 2400).double().flip(-1)
RECORDED = torch.cat([PLAYED + 0.5 * PLAYED.roll(shift) for shift in (90, 200)])
RATIO = torch.ones(2, 171)
VALUES = 0.05 + torch.rand(2, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def chain(response):
    def make(**settings):
        return DecayedDeconvolution(response, frame=0.25, **settings)

    return make, lambda m, x, **given: m(x, RATE, RECORDED, PLAYED, **given)


CONTROLS = {
    "matrix": ("decay", DecayMatrix, lambda m, x, **given: m(x, RATIO.to(x), RATE, **given)),
    "division": ("epsilon", SpectralDivision, lambda m, x, **given: m(x, RECORDED, RATE, **given)),
    "mar": ("epsilon", MAR, lambda m, x, **given: m(x, RATE, **given)),
    **{
        f"{kind} {name}": (name, *chain(kind))
        for kind in ("complex", "cepstral")
        for name in ("decay", "epsilon")
    },
}
controls = pytest.mark.parametrize(("name", "make", "call"), CONTROLS.values(), ids=CONTROLS)


def refusal(call, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        call(*arguments, **keywords)
    return caught.value.code


@controls
def test_each_item_gets_what_a_module_with_its_values_gives(name, make, call):
    """There are as many items as channels, so that a mix-up would keep the shape."""
    found = call(make(), AUDIO, **{name: VALUES})
    alone = [call(make(**{name: row.tolist()}), x) for row, x in zip(VALUES, AUDIO, strict=True)]
    torch.testing.assert_close(found, torch.stack(alone), rtol=0, atol=1e-5)
    assert not torch.allclose(found, call(make(), AUDIO, **{name: VALUES.flip(0)}), atol=1e-3)


@controls
def test_the_values_get_correct_gradients(name, make, call):
    module, values = make(), VALUES.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: call(module, AUDIO, **{name: x}), values, fast_mode=True
    )


@controls
def test_values_that_would_be_misread_or_detached_are_refused(name, make, call):
    for wrong in (VALUES[:, 0], VALUES.T, VALUES.repeat(2, 1), VALUES[:, None].expand(2, 2, 7)):
        assert refusal(call, make(), AUDIO, **{name: wrong}) == "bad_shape"
    assert refusal(call, make(), AUDIO, **{name: -VALUES}) == "bad_setting"
    learnt = torch.ones(7, requires_grad=True)
    for wrong in (learnt, list(learnt), VALUES):
        assert refusal(make, **{name: wrong}) == "bad_setting"


def test_other_settings_are_not_detached_either():
    learnt = torch.tensor(30.0, requires_grad=True)
    assert refusal(dereverb.OverallDecay, learnt) == "bad_setting"
    assert refusal(dsp.ExponentialSweep, start_hz=learnt) == "bad_setting"


def test_one_response_and_a_batch_of_decays_give_a_batch():
    decay = torch.tensor([[0.25], [0.5], [1.0]])
    faded = DecayMatrix()(torch.ones(1, RATE), RATIO[:1], RATE, decay=decay)
    torch.testing.assert_close(faded[..., RATE // 2], (-0.5 / decay).exp(), rtol=0.01, atol=0)


def test_points_above_4_khz_act_and_are_saved(tmp_path):
    chain = DecayedDeconvolution(decay=[1.0] * 8 + [0.1], points_hz=ALL_OCTAVES_HZ)
    for module in (chain, MAR(points_hz=ALL_OCTAVES_HZ)):
        save_weights(module, tmp_path / "w.safetensors", overwrite=True)
        assert repr(load_weights(tmp_path / "w.safetensors")) == repr(module)
    matrix = chain.decay_matrix.matrix(torch.ones(1, 1025), 2, 48_000)[0, :, 1]
    seconds = -chain.decay_matrix.transform.hop / matrix.log()
    assert seconds[[300, 1000]].tolist() == pytest.approx([1.0, 0.1], rel=1e-3)  # 7 and 23 kHz
    assert refusal(dsp.Curve, 1.0, [500, 250]) == "bad_setting"


@pytest.mark.parametrize("kind", ["complex", "cepstral"])
def test_a_padded_item_of_the_chain_is_as_it_would_be_alone(kind):
    (make, call), short = chain(kind), AUDIO[1, :, :1777]
    batch = torch.stack([AUDIO[0], pad(short, (0, 1223), value=torch.nan)])
    found = call(make(), batch, lengths=[3000, 1777])
    torch.testing.assert_close(found[1], pad(call(make(), short), (0, 1223)), rtol=0, atol=1e-6)


def controlled(name, make, call):
    module = make()
    return lambda x, values: call(module, x, **{name: values})


MAPPED = {
    "stft pair": lambda x, _: dsp.InverseSTFT()(dsp.STFT()(x, RATE) ** 2, RATE, 3000),
    "cepstrum": lambda x, _: dsp.CepstralResponse(0.25)(x, PLAYED, RATE),
    "bin t60": lambda x, _: dereverb.BinT60()(x, RATE),
    "overall": lambda x, _: OVERALL(x, RATE),
    "sweeps": lambda x, _: SWEPT(x, RATE, x.roll(5, -1), PLAYED),
    **{key: controlled(*each) for key, each in CONTROLS.items() if key != "mar"},
}
OVERALL, SWEPT = dereverb.OverallDecay(1), DecayedDeconvolution(frame=0.25)


@pytest.mark.parametrize("function", MAPPED.values(), ids=MAPPED)
def test_vmap_gives_what_a_batch_gives(function):
    expected = function(AUDIO, VALUES)
    torch.testing.assert_close(torch.func.vmap(function)(AUDIO, VALUES), expected)
    shared = torch.func.vmap(function, (None, 0))(AUDIO[0], VALUES)
    torch.testing.assert_close(shared[0], expected[0])


def test_vmap_gives_each_item_its_gradient():
    def loss(audio, decay):
        return MAPPED["complex decay"](audio, decay).abs().sum()

    found = torch.func.vmap(torch.func.grad(loss, 1))(AUDIO, VALUES)
    torch.testing.assert_close(found, torch.func.grad(loss, 1)(AUDIO, VALUES))


TAKE = record(voice(3), taps(channels=2), snr_db=40).double()


def test_mar_with_a_power_is_one_round_of_nara_wpe():
    mar = MAR(length=0.04, epsilon=1e-12, taper=False)
    mar.loading = 0
    spectrum, dry = (mar.transform(x, RATE)[..., 50:300] for x in (TAKE, voice(3).double()))
    dry = (dry.abs().square() + 1e-3).sqrt().expand(2, -1, -1)
    heard = spectrum.transpose(0, 1).numpy()
    past = build_y_tilde(heard, 5, 2)
    weighted = past * get_power_inverse(dry.transpose(0, 1).numpy())[:, None]
    filters = np.linalg.solve(weighted @ hermite(past), weighted @ hermite(heard))
    expected = torch.from_numpy(heard - hermite(filters) @ past).transpose(0, 1)
    power = dry.abs().square()
    mask = power / spectrum.abs().square()
    for given in ({"power": power}, {"power": power.mean(0)}, {"mask": mask}):
        assert (mar(spectrum, RATE, **given) - expected).norm() < 1e-4 * expected.norm()


def test_mar_gives_a_spectrum_what_it_gives_its_waveform():
    mar, padded = MAR(), pad(TAKE, (0, 256))
    power = mar.transform(voice(3).double(), RATE).abs().square()
    for given in ({}, {"power": pad(power, (0, 4))}):
        spectrum = mar(mar.transform(padded, RATE), RATE, **given)
        found, expected = (
            mar.transform.inverse(spectrum, RATE, padded.shape[-1]),
            mar(padded, RATE, **given),
        )
        assert (found - expected).norm() < 1e-3 * expected.norm()
    assert closeness(voice(3), mar(TAKE, RATE, power=power).float()) > closeness(
        voice(3), TAKE.float()
    )


@pytest.mark.parametrize("name", ["power", "mask"])
def test_a_network_could_learn_mar_s_weights_on_padded_spectra(name):
    mar = MAR(frame=0.008, hop=0.004, delay=0.008, length=0.008)
    spectrum = mar.transform(AUDIO, RATE)
    given = (0.1 + spectrum[:, 0].abs().tanh()).requires_grad_()

    def padded(values):
        spoilt = values.index_fill(-1, torch.tensor(94), torch.nan)
        return mar(spectrum, RATE, lengths=[94, 70], **{name: spoilt})

    alone = mar(spectrum[1, ..., :70], RATE, **{name: given[1, :, :70]})
    torch.testing.assert_close(padded(given)[1], pad(alone, (0, 25)))
    assert torch.autograd.gradcheck(padded, given, fast_mode=True)
    assert refusal(mar, spectrum, RATE, **{name: given[..., 1:]}) == "bad_shape"
    assert refusal(mar, spectrum, RATE, **{name: -given}) == "bad_setting"
    assert refusal(mar, spectrum, RATE, spectrum, **{name: given}) == "bad_setting"
    assert refusal(mar, spectrum, 2 * RATE) == "bad_shape"
