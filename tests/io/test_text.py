import gzip

import pytest

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.text import open_text

TEXT = "café.wav\n録音.wav\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, end):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(TEXT.replace("\n", end).encode(encoding)))
    with gzip.open(path) as packed, open_text(path, file=packed) as file:
        assert file.read() == TEXT


def test_a_code_page_is_refused_by_name(tmp_path):
    (tmp_path / "a.csv").write_bytes("café.wav".encode("cp1252"))
    with pytest.raises(FileError) as raised, open_text(tmp_path / "a.csv") as file:
        file.read()
    assert (raised.value.code, raised.value.path) == ("bad_encoding", tmp_path / "a.csv")
