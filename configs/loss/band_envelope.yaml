band_envelope:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.estimation.envelopes.BandEnvelopeLoss
