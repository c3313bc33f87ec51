"""Corpora as their tools list them: paths, tables, Kaldi's wav.scp, and lhotse's cuts."""

from ddsp_dereverb.io.manifests.audio import open_audio, read_entry
from ddsp_dereverb.io.manifests.entry import Entry
from ddsp_dereverb.io.manifests.manifest import Manifest, is_manifest, read_manifest

__all__ = ["Entry", "Manifest", "is_manifest", "open_audio", "read_entry", "read_manifest"]
