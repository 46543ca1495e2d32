"""Counts the bytes that the kernels of an optimised HLO module read from and write to memory.

A kernel reads once what it needs of each operand, and writes its results. Caches are ignored.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(, .*)?$")
_ARRAY = re.compile(r"([a-z]+)(\d*)\[([\d,]*)\]")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_READS_ALL = {"reduce", "reduce-window", "dot", "scatter"}
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}  # the place of the update among the operands


class Instruction(NamedTuple):
    name: str
    operation: str
    operands: list[str]
    entries: int
    size: int  # bytes
    attributes: str

    def callee(self, role):
        return re.search(rf"\b{role}=%([\w.-]+)", self.attributes)[1]


def parse(text):
    """Keyed by computation, and then by instruction. A computation's root is its last."""
    module, own = {}, {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            own = module["entry" if header[1] else header[2]] = {}
        elif found := _INSTRUCTION.match(line):
            name, shape, operation, operands, attributes = found.groups("")
            arrays = [
                (math.prod(map(int, filter(None, lengths.split(",")))), int(bits or 8) // 8)
                for _, bits, lengths in _ARRAY.findall(shape)
            ]
            entries, size = sum(n for n, _ in arrays), sum(n * each for n, each in arrays)
            operands = re.findall(r"%([\w.-]+)", operands)
            own[name] = Instruction(name, operation, operands, entries, size, attributes)
    return module


def bytes_in_a_turn(text):
    """Of the module's costliest outer loop. An inner loop of no fixed length counts once."""
    module = parse(text)
    loops = [own for own in module["entry"].values() if own.operation == "while"]
    return max(traffic(module, loop.callee("body")).total() for loop in loops)


def traffic(module, computation):
    """Bytes, keyed by kernel."""
    moved, instructions = Counter(), module[computation]
    for own in instructions.values():
        if own.operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', own.attributes)
            for name, size in traffic(module, own.callee("body")).items():
                moved[name] += size * (int(known[1]) if known else 1)
        elif own.operation == "call":
            moved += traffic(module, own.callee("to_apply"))
        elif own.operation == "fusion":
            moved[own.name] = _of_fusion(module[own.callee("calls")])
        elif own.operation in _IN_PLACE:
            moved[own.name] = 2 * instructions[own.operands[_IN_PLACE[own.operation]]].size
        elif own.operation in ("slice", "dynamic-slice"):
            moved[own.name] = 2 * own.size
        elif own.operation not in _FREE:
            moved[own.name] = own.size + sum(instructions[name].size for name in own.operands)
    return moved


def _of_fusion(instructions):
    """Follows the entries that are needed from the results back to the parameters."""
    *_, root = instructions.values()
    needed, moved = Counter(), 0
    for name in root.operands if root.operation == "tuple" else [root.name]:
        while instructions[name].operation == "bitcast":
            (name,) = instructions[name].operands
        written = instructions[name]
        if written.operation in _IN_PLACE:
            needed.update({index: instructions[index].entries for index in written.operands[1:]})
            moved += instructions[written.operands[_IN_PLACE[written.operation]]].size
        else:
            needed[name], moved = written.entries, moved + written.size
    for own in reversed(instructions.values()):
        if not (count := min(needed[own.name], own.entries)):
            continue
        if own.operation == "parameter":
            moved += own.size * count // own.entries
        for name in own.operands:
            needed[name] += instructions[name].entries if own.operation in _READS_ALL else count
    return moved
