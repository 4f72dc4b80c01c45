"""The units in which people give sizes."""

# This maps a unit's name in lower case (k, kb, kbytes, kilobyte, kib and so on) to its bytes.
SIZE_UNITS = {"b": 1, "byte": 1, "bytes": 1} | {
    name + ending: base**power
    for power, prefix in enumerate(("kilo", "mega", "giga", "tera"), 1)
    for name, base in ((prefix, 1000), (prefix[0], 1000), (prefix[0] + "i", 1024))
    for ending in ("", "b", "byte", "bytes")
}
