import tempfile

import netCDF4
import numpy as np
import pytest
import torch
from scipy.io import savemat
from support.audio_files import refused, warned
from support.decays import RATE, noise_decay, save
from support.measuring import room_response, run, run_json

from ddsp_dereverb.io import load_room, read_response, write_response

TAPS = 0.1 * noise_decay(0.3, 0.5)


def rew_text(taps=TAPS):
    header = [
        "* Impulse Response data saved by REW V5.31",
        "* IR is not normalised",
        "* IR window has not been applied",
        "* Measurement: Küche",
        "0.4 // Peak value before normalisation",
        "0 // Peak index",
        f"{taps.shape[-1]} // Response length",
        "6.25E-5 // Sample interval (seconds)",
        "0.0 // Start time (seconds)",
        "* Data start",
    ]
    return "\n".join([*header, *(f"{x:.9G}" for x in taps[0].tolist()), ""])


SAVED = {
    "plain": rew_text().encode(),
    "Windows": rew_text().replace("\n", "\r\n").encode("cp1252"),
    "byte-order mark": rew_text().encode("utf-8-sig"),
    "UTF-16": rew_text().encode("utf-16"),
    "decimal commas": rew_text().replace(".", ",").encode(),
    "no-break spaces": rew_text().replace(" ", "\xa0").encode(),
    "blank lines": rew_text().replace("\n", " \n\n").encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_rew_text_as_people_save_it(content, tmp_path):
    (tmp_path / "export.dat").write_bytes(content)
    response, rate = read_response(tmp_path / "export.dat")
    assert rate == RATE and torch.equal(response, TAPS)


BROKEN = {
    "cut short": ("a.txt", rew_text()[:5000].rpartition("\n")[0], "damaged"),
    "a word among the samples": ("a.txt", rew_text() + "oops", "damaged"),
    "a long line": ("a.txt", rew_text() + "\n" + "1" * 10**6 + "x", "damaged"),
    "too many lines": ("a.txt", "\n" * (2**24 + 1), "too_long"),
    "a spectrum": ("a.txt", "* Freq(Hz) SPL(dB) Phase(degrees)\n20.0 65.0 1.0\n", "wrong_kind"),
    "a bare column": ("a.dat", "0.1\n-2e-3\n" * 300, "no_rate"),
    "two columns": ("a.csv", "time;pressure\n" + "0,001;-0,25\n" * 300, "no_rate"),
    "ARTA": ("a.bin", "PIR\0" + 200 * "\1", "arta_file"),
}


@pytest.mark.parametrize(("name", "text", "code"), BROKEN.values(), ids=BROKEN)
def test_other_files_are_refused_with_the_cause(name, text, code, tmp_path):
    (tmp_path / name).write_text(text, "utf-8")
    with refused(code):
        read_response(tmp_path / name)


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_matlab_file_gets_no_made_up_rate(version, tmp_path):
    savemat(tmp_path / "a.mat", {"h": TAPS.double().numpy(), "fs": 16_000.0}, format=version)
    with refused("matlab_file"):
        read_response(tmp_path / "a.mat")


def test_a_windowed_export_gets_a_warning(tmp_path):
    (tmp_path / "a.txt").write_text(rew_text().replace("has not been", "has been"), "utf-8")
    with warned("altered_response"):
        read_response(tmp_path / "a.txt")


def test_sofar_accepts_what_we_write(tmp_path):
    sofar, pair = pytest.importorskip("sofar"), torch.cat([TAPS, -TAPS])
    write_response(tmp_path / "a.sofa", pair, RATE)
    sofa = sofar.read_sofa(str(tmp_path / "a.sofa"), verify=True)
    assert sofa.Data_SamplingRate == RATE and np.array_equal(sofa.Data_IR[0], pair)


def test_a_measurement_of_a_sofa_file_is_chosen_and_keeps_its_delays(tmp_path):
    sofar, path = pytest.importorskip("sofar"), tmp_path / "a.sofa"
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = np.arange(1, 25).reshape(3, 2, 4)
    sofa.Data_SamplingRate, sofa.Data_Delay = RATE, np.array([[0, 0], [5, 7], [0, 0]])
    sofar.write_sofa(str(path), sofa)
    second, rate = read_response(path, measurement=2)
    assert rate == RATE and second.tolist() == [[9, 10, 11, 12, 0, 0], [0, 0, 13, 14, 15, 16]]
    with warned("several_measurements") as said:
        assert read_response(path)[0][0, 0] == 1
    with refused("bad_setting") as raised:
        read_response(path, measurement=4)
    assert "3" in said[0].message.cause and "3" in raised.value.remedy
    path.write_bytes(path.read_bytes()[:900])
    with refused("damaged"):
        read_response(path)


@pytest.mark.parametrize("name", ["out.wav", "Łódź.sofa"])
def test_the_commands_write_a_response_that_reads_back(name, tmp_path):
    source, saved, room = save(tmp_path / "a.wav", room_response()), tmp_path / name, tmp_path / "r"
    run_json("calibrate", "--ir", source, "-o", room, "--save-response", saved)
    assert torch.equal(read_response(saved)[0], load_room(room).response)
    assert run("analyze", source, "--save-response", saved).codes == ["exists"]
    (first,) = run_json("analyze", source, "--save-response", saved, "--overwrite")
    assert run_json("analyze", saved)[0]["channels"] == first["channels"]
    assert run("analyze", saved, "--save-response", saved, "--overwrite").codes == ["is_input"]


@pytest.mark.parametrize("has_scratch", [True, False])
def test_netcdf_is_given_no_name_beyond_ascii(tmp_path, monkeypatch, has_scratch):
    def as_on_windows(name, *arguments, **options):
        if not str(name).isascii():
            raise FileNotFoundError(name)
        return real(name, *arguments, **options)

    real, folder = netCDF4.Dataset, tmp_path / "Łódź"
    folder.mkdir()
    monkeypatch.setattr(netCDF4, "Dataset", as_on_windows)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_scratch else folder))
    write_response(folder / "a.sofa", TAPS, RATE)
    assert torch.equal(read_response(folder / "a.sofa")[0], TAPS)


def test_a_sofa_file_can_be_edited(tmp_path):
    write_response(tmp_path / "a.sofa", TAPS, RATE)
    with netCDF4.Dataset(tmp_path / "a.sofa", "a") as file:
        file["Data.SamplingRate"][:] = 48000
    assert read_response(tmp_path / "a.sofa")[1] == 48000
