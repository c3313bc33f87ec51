"""Corpora as their tools list them: paths, Kaldi's wav.scp, NeMo's JSON Lines, and lhotse's."""

from ddsp_dereverb.io.manifests.audio import open_audio, read_entry
from ddsp_dereverb.io.manifests.entry import Entry
from ddsp_dereverb.io.manifests.manifest import Manifest, is_manifest, read_manifest

__all__ = ["Entry", "Manifest", "is_manifest", "open_audio", "read_entry", "read_manifest"]
