"""The audio that every part takes. It imports nothing, so that the command's help can use it."""

LOWEST_RATE, HIGHEST_RATE, MOST_CHANNELS = 8_000, 192_000, 64
RATES = f"{LOWEST_RATE} to {HIGHEST_RATE}"
# Far above any sound, even in the units of 16-bit samples.
LARGEST_LIVE_SAMPLE = 1e6
