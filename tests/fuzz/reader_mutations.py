"""Ways to spoil the bytes of a file, or a value deep inside a config."""

import copy
import math

# No string here names a remote source, and no number is a size that could just about be allocated.
ODD_VALUES = [
    *(None, True, False, 0, 1, 2, 3, -1, 8, 25, 2**31, 2**63, 10**400, 0.0, 0.5, 8.0, -1.5, 1e300),
    *(math.nan, math.inf, "", " ", "8", "false", "nearest", "integer", "a/b", "a\nb", "\0", "é"),
    *([], [0], [1, 1], [3, 2], ["a"], [[]], [None], [["a", 1]], {}, {"a": 1}, {"": {}}, [{}]),
]


def choose(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def damaged(rng, raw):
    """`raw` after one to three accidents. Half of them strike near an end, where headers are."""
    raw = bytearray(raw)
    for _ in range(choose(rng, (1, 1, 2, 3))):
        near = min(int(rng.integers(300)), len(raw))
        at = choose(rng, (near, len(raw) - near, *rng.integers(len(raw) + 1, size=2)))
        span = int(choose(rng, (1, 1, 2, 4, 8, 64)))
        match rng.integers(7):
            case 0:
                del raw[at:]
            case 1:
                del raw[at : at + span]
            case 2:
                raw[at:at] = choose(rng, (rng.bytes(span), raw[at : at + span]))
            case 3:
                raw[at : at + span] = choose(rng, (bytes(span), b"\xff" * span, rng.bytes(span)))
            case _:
                raw[at : at + 1] = bytes(byte ^ 1 << rng.integers(8) for byte in raw[at : at + 1])
    return bytes(raw)


def places(tree):
    """The (container, key) of every value inside nested dicts and lists."""
    if isinstance(tree, dict | list):
        for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from places(tree[key])


def mutated(rng, tree, values=ODD_VALUES, may_change=lambda container, key: True):
    """A copy of `tree` in which one value is lost, renamed, nested, or replaced by another."""
    tree = copy.deepcopy(tree)
    found = [place for place in places(tree) if may_change(*place)]
    container, key = choose(rng, found)
    match rng.integers(8):
        case 0:
            del container[key]
        case 1 if isinstance(container, dict):
            container[choose(rng, (key + "s", key.upper(), "", "a b"))] = container.pop(key)
        case 2:
            container[key] = choose(rng, ([container[key]], {"a": container[key]}))
        case 3:
            other, other_key = choose(rng, found)
            container[key] = copy.deepcopy(other[other_key])
        case _:
            container[key] = copy.deepcopy(choose(rng, values))
    return tree
