import pytest
import torch
from support.decays import noise

from ddsp_dereverb.networks import MaskNetwork, RestorationNetwork, tiles


@pytest.mark.parametrize(
    "make", [lambda: RestorationNetwork(16, 2, 8, 12), lambda: MaskNetwork(channels=1, width=16)]
)
def test_tiles_give_what_one_piece_gives(make, monkeypatch):
    torch.manual_seed(0)
    network, audio = make().double(), noise(2, 1, 30_001).double()
    whole = network(audio, 8000)
    monkeypatch.setattr(tiles, "TILE_ELEMENTS", 1)
    calls = []
    for layer in network.modules():
        if isinstance(layer, torch.nn.LSTM):
            layer.register_forward_hook(lambda _, rows, __: calls.append(len(rows[0])))
    with torch.no_grad():
        torch.testing.assert_close(network(audio, 8000), whole, rtol=0, atol=1e-9)
    assert 1 < max(calls) <= tiles.FEWEST_STEPS
