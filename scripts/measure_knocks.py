"""How far the default lowers simulated key clicks and plosive pops under dry words.

The voices are the validation speakers of SPEECH. What is left of a knock is the difference between
the outputs with it and without.
"""

import random
import statistics

import click
import torch
from tabulate import tabulate

from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.simulation.dice import Dice
from ddsp_dereverb.simulation.mishaps import keystrokes, pops
from ddsp_dereverb.training.corpus import Corpus, Rooms
from ddsp_dereverb.training.sources import Sources, at_level

RATE, SECONDS, CLICKS_DB = 16_000, 6, -15


@click.command(help=__doc__)
@click.argument("speech")
@click.option("--takes", type=click.IntRange(1), default=24, show_default=True)
@torch.no_grad()
def main(speech: str, takes: int) -> None:
    chain, nothing, rng = default_chain(), Corpus(None, "all"), random.Random(0)
    sources = Sources(Corpus(speech, "validation"), Rooms(None, "all"), *[nothing] * 3, False)
    falls: dict[str, list[float]] = {"key clicks": [], "pops": []}
    for _ in range(takes):
        voice = sources.voice(SECONDS, RATE, rng)
        clicks = at_level(keystrokes(voice.shape[-1], RATE, Dice.of(rng)), CLICKS_DB) * rms(voice)
        alone = chain(voice[None], RATE)
        knocks = clicks, pops(voice, RATE, Dice.of(rng))
        for found, knock in zip(falls.values(), knocks, strict=True):
            left = chain((voice + knock)[None], RATE) - alone
            found.append(20 * float((knock.norm() / left.norm()).log10()))
    rows = [(name, statistics.median(x), min(x), max(x)) for name, x in falls.items()]
    click.echo(tabulate(rows, ("fall, dB", "median", "least", "most"), "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
