"""What is decided for a whole recording: its music, its talkers' levels, and what is kept."""
