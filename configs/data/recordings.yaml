# For `evaluate`: recordings that have no dry version.
folder: null  # or a manifest, or a list of those
rate: null  # each file's own
