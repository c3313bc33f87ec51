import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.audio_files import load, noise, save
from support.rooms import RATE, record, taps, voice

import ddsp_dereverb
from ddsp_dereverb import Dereverb, InputError
from ddsp_dereverb.pretrained import default_chain, load_shipped


def test_quick_is_the_small_network_alone():
    take = record(voice(), taps())[None]
    quick = Dereverb(method="quick").process(take, RATE)
    alone = Dereverb(method="neural", tuned=load_shipped("dereverb")).process(take, RATE)
    assert quick.methods == ["quick"] and quick.audio.equal(alone.audio)


def test_quick_refuses_what_it_cannot_honour():
    with pytest.raises(InputError, match="cannot set the noise apart"):
        Dereverb(method="quick", noise_reduction=10)
    for tuned in (default_chain(), default_chain().network):
        with pytest.raises(InputError, match=r"whole chain|cannot use these weights"):
            Dereverb(method="quick", tuned=tuned)


def test_the_manuals_file_and_row_make_a_method(tmp_path):
    package = Path(ddsp_dereverb.__file__).parent
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    section = page.partition("## Adding a method")[2].partition("\n## ")[0]
    *module, row = (line[4:] for line in section.splitlines() if line.startswith("    "))
    copy = shutil.copytree(package, tmp_path / package.name)
    (copy / "dereverb/algorithms/gate.py").write_text("\n".join(module))
    table = (copy / "methods.py").read_text("utf-8")
    (copy / "methods.py").write_text(table.replace("TABLE = (", f"TABLE = ({row}"), "utf-8")
    samples = load(save(tmp_path / "a.wav", noise(level=0.02)))
    command = [sys.executable, "-c", "from ddsp_dereverb.cli import main; main()", "dereverb"]
    options = ["a.wav", "-o", "b.wav", "--method", "gate", "--no-makeup"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True)
    assert load(tmp_path / "b.wav") == pytest.approx(samples * (abs(samples) > 0.01), abs=1e-6)
