"""The stages that stand in where no response can be inverted."""
