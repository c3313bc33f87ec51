# Hydra's usual log, but off stdout, which is for results.
defaults: [default, _self_]

handlers:
  console:
    stream: ext://sys.stderr
