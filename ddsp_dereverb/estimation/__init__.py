"""Rooms that are learnt from a response or from speech, and lines that are put into them."""

from ddsp_dereverb.estimation.envelopes import BandEnvelopeLoss, RoomFitLoss

__all__ = ["BandEnvelopeLoss", "RoomFitLoss"]
