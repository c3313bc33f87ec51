# Hydra's usual log, but off stdout, which is for results.
defaults: [default, _self_]

handlers:
  console:
    stream: ext://sys.stderr
# Hugging Face's client would log every request.
loggers:
  httpx: {level: WARNING}
  httpx2: {level: WARNING}
