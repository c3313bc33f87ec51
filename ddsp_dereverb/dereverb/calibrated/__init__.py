"""The default with a room profile: an inverse that follows drift and knows where it holds."""
