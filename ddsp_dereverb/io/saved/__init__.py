"""The project's own formats: room profiles and weights."""
