"""Sound that is cleaned while it arrives, by an exported graph. Only exporting needs torch."""

from ddsp_dereverb.live.graph import Graph

__all__ = ["Graph"]
