"""The network of the default method, which restores the magnitude and the phase of a voice."""
