"""Sound that is cleaned while it arrives, by an exported graph. Only exporting needs torch."""

from ddsp_dereverb.live.graph import Graph
from ddsp_dereverb.streams import Stream

__all__ = ["Graph", "Stream"]
