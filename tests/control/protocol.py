"""What the released .proto files promise. To release additions: python -m tests.control.protocol"""

import sys
import tempfile
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from grpc_tools import protoc

ROOT = Path(__file__).parents[2]
PROTO = ROOT / "proto"
RELEASED = ROOT / "tests/fixtures/formats/protocol.binpb"


def compile_protos(root, *outputs):
    files = sorted(map(str, root.glob("lowgear_proto/*/*.proto")))
    assert protoc.main(["protoc", f"-I{root}", *outputs, *files]) == 0


def descriptor_of(root):
    with tempfile.TemporaryDirectory() as folder:
        compile_protos(root, f"--descriptor_set_out={folder}/set")
        return Path(folder, "set").read_bytes()


def promises(descriptor):
    """One line for each thing that a peer may rely on. Names count too: --json prints them."""
    found = set()
    for file in FileDescriptorSet.FromString(descriptor).file:
        found.update(_of_types(file.package, file.message_type, file.enum_type))
        found.update(
            f"rpc {file.package}.{service.name}.{method.name}"
            f"({'stream ' * method.client_streaming}{method.input_type}) returns "
            f"({'stream ' * method.server_streaming}{method.output_type})"
            for service in file.service
            for method in service.method
        )
    return found


def _of_types(scope, messages, enums):
    for enum in enums:
        yield from (f"value {scope}.{enum.name}.{v.name} = {v.number}" for v in enum.value)
    for message in messages:
        name = f"{scope}.{message.name}"
        yield f"message {name}"
        yield from _of_types(name, message.nested_type, message.enum_type)
        for field in message.field:
            group = message.oneof_decl[field.oneof_index] if field.HasField("oneof_index") else None
            yield (
                f"field {name}.{field.name} = {field.number}: {field.Label.Name(field.label)} "
                f"{field.type_name or field.Type.Name(field.type)}"
                + (f" in {group.name}" if group else "")
            )


def broken(released, current):
    return sorted(promises(released) - promises(current))


if __name__ == "__main__":
    current = descriptor_of(PROTO)
    if breaks := broken(RELEASED.read_bytes(), current):
        sys.exit("\n".join(["These were released, and must stay:", *breaks]))
    RELEASED.write_bytes(current)
