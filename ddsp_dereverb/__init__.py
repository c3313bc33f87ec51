"""Take the room out of recordings, and measure that room."""
