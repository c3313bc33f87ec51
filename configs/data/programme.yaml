defaults: [base, _self_]

scene:
  _target_: ddsp_dereverb.training.scenes.Programme
  channels: 2
  ratio_db: [0, 10]
  ratio_change_db: 6
  gain_db: 6
  offset: 0.01
  downmix: 0.33
  layered: 0.0
  panned: 0.0
  roomy: 0.0
  wordless: 0.0
