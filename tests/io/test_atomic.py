import errno
import os
import signal
from contextlib import contextmanager
from unittest.mock import Mock

import pytest
import torch
from support.audio_files import noise, refused, run, save, tree

from ddsp_dereverb.io import read_audio, write_audio, write_response
from ddsp_dereverb.io.atomic import (
    atomic_file,
    atomic_path,
    check_output,
    guarding_inputs,
    make_folder,
    restrict,
)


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
    with refused("exists"), atomic_file(tmp_path / "a"):
        (tmp_path / "a").write_text("theirs")
    assert (tree(tmp_path), (tmp_path / "a").read_text()) == (["a"], "theirs")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_input_is_recognised_under_another_name(tmp_path, link):
    link(save(tmp_path / "a.wav"), tmp_path / "b.wav")
    with refused("is_input"):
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


def mode_of(path):
    return path.stat().st_mode & 0o777


def file_with(path, mode):
    save(path).chmod(mode)
    return path


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("writing", [atomic_file, atomic_path])
@pytest.mark.parametrize(
    ("modes", "expected"),
    [([], 0o644), ([0o600], 0o600), ([0o444], 0o644), ([0o777], 0o644), ([0o644, 0o640], 0o640)],
)
def test_no_output_is_more_open_than_its_sources(
    tmp_path, usual_umask, monkeypatch, writing, modes, expected
):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    sources = [file_with(tmp_path / f"{at}.wav", mode) for at, mode in enumerate(modes)]
    with writing(tmp_path / "out" / "a", sources=sources):
        assert [mode_of(partial) for partial in (tmp_path / "out").iterdir()] == [expected]
    assert mode_of(tmp_path / "out" / "a") == expected


def test_a_private_file_that_is_replaced_stays_private(tmp_path, usual_umask):
    write_audio(file_with(tmp_path / "a.wav", 0o600), torch.zeros(9), 8000, overwrite=True)
    assert mode_of(tmp_path / "a.wav") == 0o600


def test_a_lone_source_is_not_taken_for_its_letters(tmp_path, usual_umask):
    source = str(file_with(tmp_path / "a.wav", 0o600))
    write_audio(tmp_path / "b.wav", torch.zeros(9), 8000, sources=source)
    assert mode_of(tmp_path / "b.wav") == 0o600


@pytest.mark.parametrize("nameless", [True, False])
def test_a_mask_that_makes_new_files_read_only_is_no_obstacle(
    tmp_path, usual_umask, monkeypatch, nameless
):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    os.umask(0o277)
    with atomic_file(tmp_path / "a") as file:
        file.write(b"all")
    assert (mode_of(tmp_path / "a"), (tmp_path / "a").read_bytes()) == (0o400, b"all")


def test_a_kept_output_and_a_new_folder_follow_their_sources(tmp_path, usual_umask):
    restrict(kept := file_with(tmp_path / "a.wav", 0o644), [file_with(tmp_path / "b.wav", 0o600)])
    (tmp_path / "in").mkdir(0o750)
    make_folder(tmp_path / "out", like=[tmp_path / "in"])
    assert (mode_of(kept), mode_of(tmp_path / "out")) == (0o600, 0o750)


def test_what_a_command_has_read_is_a_source_unless_others_are_named(tmp_path, usual_umask):
    private, public = file_with(tmp_path / "a.wav", 0o600), file_with(tmp_path / "b.wav", 0o644)
    with guarding_inputs():
        audio, rate = read_audio(private)
        write_audio(tmp_path / "c.wav", audio, rate)
        write_audio(tmp_path / "d.wav", audio, rate, sources=[public])
    write_audio(tmp_path / "e.wav", audio, rate)
    assert [mode_of(tmp_path / f"{name}.wav") for name in "cde"] == [0o600, 0o644, 0o644]


@pytest.mark.parametrize("is_member", [True, False])
def test_what_one_group_may_read_is_not_opened_to_another(
    tmp_path, usual_umask, monkeypatch, is_member
):
    others = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {tmp_path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(source := file_with(tmp_path / "a.wav", 0o640), -1, group := others.pop())
    if not is_member:
        monkeypatch.setattr(os, "chown", Mock(side_effect=PermissionError))
    write_audio(output := tmp_path / "b.wav", torch.zeros(9), 8000, sources=[source])
    assert mode_of(output) == (0o640 if is_member else 0o600)
    assert (output.stat().st_gid == group) == is_member
