"""Rooms, voices and noise that are made up, for training, tests and the demo."""
