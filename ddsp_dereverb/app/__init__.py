"""A local web page over the library, started by `ddsp-dereverb app`."""
