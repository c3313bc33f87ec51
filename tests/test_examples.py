"""The examples in the stages' docstrings hold, and the table of equations names what exists."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
import torch

from ddsp_dereverb import (
    acoustics,
    blind_t60,
    dereverb,
    dsp,
    estimation,
    metrics,
    networks,
    pretrained,
    simulation,
)
from ddsp_dereverb.metrics import losses

PACKAGES = (dsp, acoustics, networks, dereverb, blind_t60, metrics, simulation, estimation)
MODULES = [
    importlib.import_module(module.name)
    for package in PACKAGES
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
]
EXAMPLES = {
    example.name.removeprefix("ddsp_dereverb."): example
    for module in (*MODULES, pretrained)
    for example in doctest.DocTestFinder().find(module)
    if example.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name):
    EXAMPLES[name].globs["torch"] = torch
    report = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        result = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not result.failed, "".join(report)


def test_every_public_stage_and_score_has_an_example():
    public = [getattr(each, name) for each in (*PACKAGES, losses) for name in each.__all__]
    stages = [
        each for each in public if isinstance(each, type) and issubclass(each, torch.nn.Module)
    ]
    scores = [getattr(metrics, name) for name in metrics.__all__]
    assert [each.__name__ for each in stages + scores if ">>>" not in each.__doc__] == []


def test_the_table_of_equations_leads_to_code_and_tests():
    page = Path(__file__).parents[1] / "docs/architecture.md"
    links = re.findall(r"\[`(\w+)`\]\((\S+\.py)\)", page.read_text("utf-8"))
    assert links
    for name, path in links:
        source = (page.parent / path).read_text("utf-8")
        assert re.search(rf"^(def|class) {name}\b", source, re.M), name
