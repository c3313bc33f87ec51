"""The insides of audio files: chunks, headers, tags, channel layouts and codecs."""
