# For `evaluate`: recordings that have no dry version.
folder: null  # or a list of folders
rate: null  # each file's own
