"""Rooms that are learnt from a response or from speech, and lines that are put into them."""
