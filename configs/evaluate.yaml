defaults:
  - _self_
  - data: calibrated
  - experiment: compare
  - optional own_files@_global_: ${experiment}_${data}
  - override hydra/output: run_folder
  - override hydra/job_logging: stderr

name: evaluation
run_dir: null  # null is runs/NAME-HASH, where the hash covers the settings
seed: 0
scenes: 24
split: all  # or validation, the speakers and rooms that `train` held out of the same folders
# METHOD[:WEIGHTS][@RATE]. WEIGHTS is a file, a shipped model's name, or `untuned`.
methods: [unprocessed]
baseline: null  # a method to hold the others against, item by item
# Also si_sir, si_sar, srmr, mos, wer[:MODEL][@LANGUAGE], and your own as {NAME: {_target_: CLASS}}.
metrics: [pesq, stoi, estoi, si_sdr, treble_distance, colouring]
trust: []  # classes of your own that WEIGHTS may import
room: null  # a profile from `calibrate`, for your own recordings
