import pytest
from click.testing import CliRunner
from support.live import small_network

from ddsp_dereverb.cli import main
from ddsp_dereverb.io import save_weights


@pytest.fixture(scope="session")
def weights(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "small.safetensors"
    save_weights(small_network(), path)
    return path


@pytest.fixture(scope="session")
def graph_file(weights):
    """For a pair at 8 kHz."""
    path = weights.with_suffix(".onnx")
    flags = ["--rate", "8000", "--channels", "2", "--weights", str(weights), "-o", str(path)]
    assert CliRunner().invoke(main, ["export", *flags], catch_exceptions=False).exit_code == 0
    return path
