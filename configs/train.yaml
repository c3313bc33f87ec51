defaults:
  - _self_
  - data: reverberant
  - model: compact
  - loss: si_sdr
  - optimiser: adam
  - trainer: default
  - logger: both
  - experiment: curves_8k
  - override hydra/output: run_folder
  - override hydra/job_logging: stderr

name: run
run_dir: null  # null is runs/NAME-HASH, where the hash covers the settings
init: null  # weights to start from
seed: 0
epochs: 20
steps_per_epoch: 100
minutes: null  # a time after which the run ends, and which `cool_down` then follows
validation_batches: 10
patience: 10  # epochs without a better validation loss; null never stops early
# The share of its loss by which the start must be beaten. null is 0, except for shipped weights that
# are tuned with no real speech: curves must then gain 5 %, and networks stay as they were.
margin: null
warm_up: 0  # steps over which the learning rate rises
cool_down: 0.0  # last share of the run, over which it falls to zero
workers: null  # processes that mix data; null is up to 8 beside a GPU, and otherwise none
callbacks: {}  # Lightning's or your own: +callbacks.NAME._target_=CLASS
