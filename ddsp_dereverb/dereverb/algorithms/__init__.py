"""A module for each way to clean audio. The table in `ddsp_dereverb.methods` picks one."""
