"""With this folder on PYTHONPATH, Python finds only what a bare machine with a GPU would have."""

import re
import sys
from importlib import metadata

PRESENT = ["torch", "torchaudio", "numpy", "scipy", "safetensors", "click", "lightning"]


def plain(name):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", name)[0]).lower()


needs = {plain(each.name): each.requires or [] for each in metadata.distributions()}
for present in PRESENT:  # it grows by their own dependencies
    wanted = {plain(line) for line in needs.get(present, []) if "extra ==" not in line}
    PRESENT += wanted - set(PRESENT)
ABSENT = {
    module
    for module, homes in metadata.packages_distributions().items()
    if module != "ddsp_dereverb" and not set(map(plain, homes)) & set(PRESENT)
}
sys.modules.update(dict.fromkeys(ABSENT - set(sys.modules)))
# Lightning's dependencies choose what to import by what is listed as installed.
listed = metadata.distribution


def distribution(name):
    if plain(name) not in PRESENT:
        raise metadata.PackageNotFoundError(name)
    return listed(name)


metadata.distribution = distribution
