"""The autopilots' log formats, written from plain records."""

import struct


def ulog_bytes(topics, parameters=None):
    """Write a log. ``topics`` gives each one's fields, struct layout, and timestamped rows."""

    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [
        message(b"F", f"{name}:uint64_t timestamp;{fields}".encode())
        for name, (fields, *_) in topics.items()
    ]
    for name, value in (parameters or {}).items():
        key = f"float {name}".encode()
        parts.append(message(b"P", bytes([len(key)]) + key + struct.pack("<f", value)))
    for number, (name, (_, layout, rows)) in enumerate(topics.items()):
        if not rows:  # only a part of another topic
            continue
        parts.append(message(b"A", struct.pack("<BH", 0, number) + name.encode()))
        parts += [message(b"D", struct.pack(f"<HQ{layout}", number, *row)) for row in rows]
    return b"".join(parts)


def dataflash_bytes(records, binary):
    """``records`` are pairs of a kind and its fields, which hold integers, floats or names."""
    codes = {int: "Q", str: "N"}
    definitions, layouts = {"FMT": (128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")}, {}
    for number, (name, fields) in enumerate(dict(records).items(), 140):
        types = "".join(codes.get(type(value), "d") for value in fields.values())
        layouts[name] = "<" + types.replace("N", "16s")
        definitions[name] = (
            number,
            3 + struct.calcsize(layouts[name]),
            name,
            types,
            ",".join(fields),
        )
    if not binary:
        lines = [("FMT", *one) for one in definitions.values()]
        lines += [(name, *fields.values()) for name, fields in records]
        return "".join(", ".join(map(str, line)) + "\n" for line in lines).encode()
    parts = []
    for number, size, *texts in definitions.values():
        parts.append(
            b"\xa3\x95\x80"
            + struct.pack("<BB4s16s64s", number, size, *(text.encode() for text in texts))
        )
    for name, fields in records:
        values = [value.encode() if isinstance(value, str) else value for value in fields.values()]
        parts.append(
            b"\xa3\x95" + bytes([definitions[name][0]]) + struct.pack(layouts[name], *values)
        )
    return b"".join(parts)
