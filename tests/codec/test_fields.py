"""The proto and the public types say what the table of fields says."""

import dataclasses
import typing

import pytest

import relayd
from relayd.model import fields
from relayd.model.arguments import Options
from relayd.model.fields import ENTRIES, FIELDS, OUTPUTS, REVISION, flag_bits
from relayd.wire.messages import PAIR, PARTS, REVISION_NUMBERS, SEQUENCE_NUMBER, SLOT, part_of
from tests.codec.reference import REQUESTS, RESPONSES

each_message = pytest.mark.parametrize("message", [SLOT, PAIR])


def declared(field):
    names = {field.TYPE_DOUBLE: "double", field.TYPE_BYTES: "bytes", field.TYPE_BOOL: "bool"}
    names |= {field.TYPE_UINT32: "uint32", field.TYPE_ENUM: "enum", field.TYPE_MESSAGE: "Complex"}
    return field.number, "repeated " * field.is_repeated + names.get(field.type, "")


def type_for(kind, message):
    row_value = "repeated double" if message == SLOT else "double"
    types = {fields.ROW_VALUE: row_value, fields.ANTENNA_VALUE: "repeated double"}
    types |= {fields.SLOT_VALUE: "double", fields.INTEGER: "uint32"}
    types |= {fields.CHOICE: "enum", fields.SWITCH: "bool"}
    pair = "enum" if kind == fields.ROW_BYTE else "repeated Complex"
    return types.get(kind, "bytes" if message == SLOT else pair)


@each_message
def test_the_requests(message):
    request = REQUESTS[message].DESCRIPTOR
    found = {}
    for field in request.fields:
        if field.name in PARTS:
            assert field.number == PARTS[field.name][message]
            found |= {f"{field.name}.{own.name}": own for own in field.message_type.fields}
        else:
            found[field.name] = field
    if message == SLOT:
        assert found.pop("sequence").number == SEQUENCE_NUMBER
    carried = [field for field in FIELDS if field.numbers[message]]
    wanted = {f.path: (f.numbers[message], type_for(f.kind, message)) for f in carried}
    assert {path: declared(field) for path, field in found.items()} == wanted
    for field in (field for field in carried if field.choices):
        unspecified, *values = found[field.path].enum_type.values
        prefix = unspecified.name.removesuffix("UNSPECIFIED")
        theirs = {(value.number, value.name.removeprefix(prefix)) for value in values}
        ours = {choice[:2] for choice in field.choices.values()}
        assert ours <= theirs if "format" in field.name else ours == theirs


@each_message
def test_the_responses(message):
    found = {field.name: declared(field) for field in RESPONSES[message].DESCRIPTOR.fields}
    assert found.pop("revision") == (REVISION_NUMBERS[message], "uint32")
    for output in OUTPUTS:
        name = "matrices" if (output.name, message) == ("matrix", SLOT) else output.name
        is_packed = (output.kind, message) == (fields.ROW_VALUE, SLOT)
        kind = "bytes" if is_packed else type_for(output.kind, message)
        assert found.pop(name) == (output.numbers[message], kind)
    assert found.keys() == ({"sequence", "error"} if message == SLOT else {"detail"})


def test_the_public_types():
    def names(kind):
        return {field.name for field in dataclasses.fields(kind)}

    for terminal in ("terminal1", "terminal2"):
        own = {f.name.partition(".")[2] for f in FIELDS if part_of(f) == terminal}
        assert own == names(relayd.Terminal)
    assert {output.name for output in OUTPUTS} == names(relayd.Solution)
    keywords = {f.name: f for f in FIELDS if f.is_argument and "." not in f.name}
    hints = typing.get_type_hints(Options)
    assert keywords.keys() == {"relay_noise_watts", *hints}
    for name, field in keywords.items():
        assert f"{name}:" in relayd.solve.__doc__
        assert all(repr(choice) in str(hints[name]) for choice in field.choices)


def test_no_two_fields_share_a_place_in_the_lane():
    words = [field.lane.word for field in FIELDS if field.lane.word]
    bits = [bit for field in FIELDS for bit in flag_bits(field).values()]
    extras = [entry.lane.extra for entry in ENTRIES if entry.lane.extra >= 0]
    for places in (words, bits, extras):
        assert len(places) == len(set(places))


def test_an_old_daemon_can_tell_a_new_field_and_a_new_one_an_old_client():
    for field in FIELDS:
        assert field.revision <= REVISION
        assert not field.revision or flag_bits(field)
        assert all(choice.flag for choice in field.choices.values() if choice.revision)
        # A client that knows only the first words leaves zeros in the later ones, and flags none.
        assert field.lane.word < 272 or field.default == 0 or field.lane.flag
