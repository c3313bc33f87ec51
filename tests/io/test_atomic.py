import errno
import os
import signal
from contextlib import contextmanager

import pytest
import torch
from support.audio_files import noise, run, save, tree

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import write_response
from ddsp_dereverb.io.atomic import atomic_file, atomic_path, check_output


@contextmanager
def full_disk():
    """Writes past 5000 bytes fail in the kernel, as they do when space runs out."""
    resource = pytest.importorskip("resource")
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_interruption_keeps_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.txt", True) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert (tree(tmp_path), (tmp_path / "a.txt").read_text()) == (["a.txt"], "old")


@pytest.mark.parametrize("nameless", [True, False])
def test_file_appears_only_when_complete(tmp_path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    path = tmp_path / "new" / ("long name " * 25 + ".wav")
    with atomic_file(path) as file:
        file.write(b"all")
        assert not path.exists()
    assert (len(tree(tmp_path)), path.read_bytes()) == (1, b"all")


def test_file_that_appeared_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileError, match="overwrite=True"), atomic_file(tmp_path / "a"):
        (tmp_path / "a").write_text("theirs")
    assert (tree(tmp_path), (tmp_path / "a").read_text()) == (["a"], "theirs")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_input_is_recognised_under_another_name(tmp_path, link):
    link(save(tmp_path / "a.wav"), tmp_path / "b.wav")
    with pytest.raises(FileError, match="is an input"):
        check_output(tmp_path / "b.wav", [tmp_path / "a.wav"], overwrite=True)


@pytest.mark.parametrize(
    "name", ["a.wav", "a.flac", "a.aiff", "a.ogg", "a.mp3", "a.caf", "a.w64", "a.sofa"]
)
def test_full_disk_is_an_error_and_leaves_nothing(tmp_path, name):
    with pytest.raises(OSError, match=name) as raised, full_disk():
        write_response(tmp_path / name, torch.from_numpy(noise(3).T), 8000)
    assert (raised.value.errno, tree(tmp_path)) == (errno.EFBIG, [])


def test_batch_goes_on_after_a_file_fills_the_disk(tmp_path):
    inputs = [save(tmp_path / "big.wav", noise(2)), save(tmp_path / "small.wav", noise(0.12))]
    with full_disk():
        results = run(inputs, tmp_path / "out")
    assert [result.status for result in results] == ["failed", "done"]
    assert tree(tmp_path / "out") == ["small.wav"]
