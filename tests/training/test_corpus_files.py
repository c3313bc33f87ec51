import pytest
import torch
from support.media import RATE, encode, sound

from ddsp_dereverb.io import AudioWarning, read_audio
from ddsp_dereverb.training import corpus


@pytest.mark.filterwarnings("ignore::ddsp_dereverb.io.AudioWarning")
def test_pieces_of_a_phones_and_of_a_joined_file_are_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(corpus, "PIECE_SECONDS", 1)
    (tmp_path / "a.m4a").write_bytes(encode("mp4", "aac", sound(3)))
    (tmp_path / "b.mp3").write_bytes(2 * encode("mp3", "libmp3lame", sound(1.5)))
    with pytest.warns(AudioWarning, match="joined"):
        pieces = corpus.list_pieces(tmp_path, by_file=True)
    for path in tmp_path.iterdir():
        loaded = [corpus.load(piece, RATE) for piece in pieces if piece.path == path]
        assert len(loaded) == 2 and torch.cat(loaded, 1).equal(read_audio(path)[0][:, : 2 * RATE])
