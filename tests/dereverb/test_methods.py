from ddsp_dereverb.cli import dereverb as command
from ddsp_dereverb.dereverb.methods import METHODS


def test_the_command_offers_the_methods_of_the_table():
    assert tuple(METHODS) == command.METHODS
    assert {name for name in METHODS if METHODS[name].needs_room} == set(command.NEED_A_ROOM)
