# What `experiment=compare` changes for your own files: each is scored once, and whole.
scenes: null
methods: null  # all that the data allows
metrics: null  # likewise
data:
  rate: null  # each file's own
  seconds: null
