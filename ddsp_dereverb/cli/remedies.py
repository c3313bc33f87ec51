"""Remedies in terms of flags, by the code of the message. Braces are filled from its details."""

from ddsp_dereverb.errors import Message

REMEDIES = {
    "unexpected": "run again with --debug for details",
    "exists": "use --overwrite to replace it",
    "port_taken": "choose another with --port",
    "newer_store": "upgrade, or choose another with --folder",
    "bad_store": "choose another with --folder",
    "app_running": "open that, or choose another with --folder",
    "needs_multirun": "add --multirun",
    # Reading and measuring
    "several_measurements": "choose with --measurement",
    "one_measurement": "leave --measurement out",
    "short_sweep": "for an impulse response, use --ir",
    "narrow_sweep": "give the file that was played, or make one with `ddsp-dereverb sweep`",
    "not_a_response": "for the recording of a sweep, use --sweep",
    "is_speech": "`dereverb` cleans it, and `t60` estimates its reverberation time",
    "is_impulse": "`analyze` gives its parameters, and `calibrate --ir` makes a profile of it",
    "is_sweep": "give its recording to `calibrate` or `analyze`, and the played file as --sweep",
    "is_switched_noise": "`analyze` gives its reverberation time, and a profile needs a sweep",
    "is_profile": "`analyze` gives its parameters, and `dereverb --room` cleans with it",
    "is_manifest": "give it to a command such as `dereverb` or `score` with --manifest",
    # Formats and videos
    "several_tracks": "choose another with --track",
    "location_left_out": "--keep-location keeps it",
    "needs_wav": "use --format wav",
    # Batches
    "format_of_video": "drop --keep-video or --format",
    "video_of_manifest": "drop --keep-video",
    "manifest_exists": "use --resume to carry on, or --overwrite to start again",
    "several_columns": "name the one to read with --column",
    "no_such_column": "name the one to read with --column",
    "no_columns": "leave --column out",
    "rank_missing": "run every rank again with --resume",
    "two_formats": "change it, or drop --format",
    "holds_no_picture": "name a video, or drop --keep-video",
    "no_such_channel": "change --channels",
    "loudness_of_stems": "--loudness needs --background-db",
    "lowered_to_fit": "--subtype float keeps the level",
    "channel_clipped": "--subtype float keeps it whole",
    "all_music": "to dry that, use a sweep or --method mar",
    "music_kept": "--music lower lowers it",
    "music_lowered": "--music keep keeps it",
    "sounds_kept": "--music lower lowers them",
    "sounds_lowered": "--keep FROM-TO spares one",
    "no_music": "use the default, or name stretches with --keep",
    "bad_stretch": "give FROM-TO in seconds or minutes, as in 0-12.5 or 1:05-1:30",
    # Methods, weights and devices
    "needs_room": "give one with --room",
    "needs_weights": "give its --weights",
    "runs_alone": "leave out --method and --room",
    "not_a_dereverberator": "use `separate --model`",
    "not_a_separator": "use `dereverb --weights`",
    "bad_room_profile": "make one with `ddsp-dereverb calibrate`",
    "bad_weights": "give the weights.safetensors that `ddsp-dereverb train` wrote",
    "untrusted": "if you trust that, give {options} (in evaluate, trust=[{names}])",
    "no_such_device": "use --device auto",
    "half_unused": "leave --half out",
    "out_of_memory": "close other programs, or use --device cpu",
    # Live
    "bad_device": "--list-devices shows the devices and their rates",
    "dropouts": "close other programs, or raise --buffer",
    "no_cache": "give a graph from `ddsp-dereverb export` as --weights",
    "not_raw": "decode it with `ffmpeg -i FILE -f f32le -`, or use `ddsp-dereverb dereverb -`",
    # Scores and training
    "beyond_hearing": "lower --full-scale-spl",
    "inaudible": "raise --full-scale-spl",
    "several_values": "add --multirun to run each",
    "bad_config": "--show-config lists the keys and their values",
}


def for_command(source: object) -> Message:
    """The message of an error, a warning or a line, as the command gives it."""
    return Message.of(source).worded(REMEDIES)
