"""The live graph's share of one core, and how long its slowest hops take.

python scripts/benchmark_live.py [--rate 48000] [--channels 1] [--seconds 60] [--paced]
"""

import argparse
import random
import time

import numpy as np

from ddsp_dereverb import LiveDereverb
from ddsp_dereverb.live import Graph
from ddsp_dereverb.live.export import live_graph
from ddsp_dereverb.simulation.sounds import synthetic_voice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=48_000)
    parser.add_argument("--channels", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--paced", action="store_true", help="wait for each hop, as a device does")
    options = parser.parse_args()
    graph = Graph(live_graph(LiveDereverb(options.rate), options.channels))
    voice = synthetic_voice(10, options.rate, random.Random(0)).numpy()
    length = graph.hop / options.rate
    hops = np.resize(voice, (round(options.seconds / length), options.channels, graph.hop))
    _, state = graph.step(hops[0])
    times, started, used = [], time.perf_counter(), time.process_time()
    for index, hop in enumerate(hops):
        if options.paced:
            time.sleep(max(started + index * length - time.perf_counter(), 0))
        before = time.perf_counter()
        _, state = graph.step(hop, state)
        times.append(time.perf_counter() - before)
    print(f"share of one core: {(time.process_time() - used) / options.seconds:.1%}")
    median, slow = 1000 * np.percentile(times, [50, 99.9])
    print(f"hops of {1000 * length:.0f} ms: median {median:.2f} ms, 999 of 1,000 in {slow:.2f} ms")


if __name__ == "__main__":
    main()
