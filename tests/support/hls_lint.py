"""Rules of Vitis HLS that g++ cannot see, checked on the text of a design."""

import math
import re
from dataclasses import dataclass, field

PRAGMAS = [
    r"inline( off)?",
    r"pipeline (off|II=[1-9]\d*)",
    r"unroll",
    r"array_partition variable=\w+ type=complete dim=[1-9]",
    r"bind_storage variable=\w+ type=(rom_[12]p|ram_2p|ram_s2p) impl=(bram|lutram|uram)",
    r"dependence variable=\w+ type=inter dependent=false",
    r"dependence variable=\w+ type=inter direction=RAW distance=\d+ dependent=true",
    r"interface mode=m_axi port=\w+ offset=slave bundle=\w+ depth=[1-9]\d*"
    r"( max_read_burst_length=\d+ num_read_outstanding=\d+)?",
    r"interface mode=s_axilite port=\w+ bundle=\w+",
]
LOOP = re.compile(r"(\w+): for \(int (\w+) = 0(?:, \w+ = 0)*; \2 < (\d+); \2\+\+\) \{")
DECLARATION = re.compile(r"\b(float|u?int\d+_t|ap_u?int<\d+>) (\w+)((?:\[\d+\])+)")
FORBIDDEN = (
    r"\b(new|delete|malloc|calloc|free|while|goto|throw|printf|std::\w+)\b"
    r"|<(vector|string|map|array|list)>"
)
MOST_COPIES, FLOAT_DISTANCE = 4096, 8


@dataclass
class Loop:
    label: str
    variable: str
    trip: int
    pragma: str
    indent: int
    lines: list = field(default_factory=list)  # each with the unrolled loops around it


def accesses(line, name):
    """Each use of an array: its indices, and whether it is read and whether written."""
    for match in re.finditer(rf"(?<![\w>] )\b{name}(?=\[)|(?<=[?:=+*<>-] ){name}(?=\[)", line):
        at, indices = match.end(), []
        while line[at : at + 1] == "[":
            start, depth = at, 0
            while at == start or depth:
                depth += {"[": 1, "]": -1}.get(line[at], 0)
                at += 1
            indices.append(line[start + 1 : at - 1])
        yield tuple(indices), not line.startswith(" = ", at), line.startswith((" = ", " += "), at)


def arrays_in(text):
    return {
        name: (kind, list(map(int, re.findall(r"\d+", dims))))
        for kind, name, dims in DECLARATION.findall(text)
    }


def lint(source, constants):
    """Every fault found, as text."""
    source = re.sub(r"//.*", "", source)
    faults = [f"forbidden {match[0]}" for match in re.finditer(FORBIDDEN, source)]
    faults += [
        f"width {bits}" for bits in re.findall(r"ap_u?int<(\d+)>", source) if int(bits) > 1024
    ]
    functions = re.findall(
        r"^(?:static )?(?:inline )?\w+ (\w+)\((.*?)\) \{\n(.*?)^\}",
        source,
        re.DOTALL | re.MULTILINE,
    )
    names, tables = [name for name, _, _ in functions], arrays_in(constants)
    for place, (name, arguments, body) in enumerate(functions):
        faults += [
            f"recursion through {later}"
            for later in names[place:]
            if re.search(rf"\b{later}\(", body)
        ]
        faults += [f"{name}: {fault}" for fault in lint_function(arguments, body, tables)]
    labels = [match[1] for match in LOOP.finditer(source)]
    return (
        faults
        + ["a label repeats"] * (len(labels) != len(set(labels)))
        + ["no top"] * ("kan_top" not in names)
    )


def lint_function(arguments, body, tables):
    arrays, banked, storage = tables | arrays_in(arguments + ";" + body), {}, {}
    for text in re.findall(r"#pragma (.*)", body):
        settings = dict(re.findall(r"(\w+)=(\w+)", text))
        name = settings.get("variable")
        if not any(re.fullmatch(f"HLS {form}", text) for form in PRAGMAS):
            yield f"misspelt pragma {text}"
        elif name is not None and name not in arrays:
            yield f"unknown variable {name}"
        elif settings.get("port", "return") != "return" and not re.search(
            rf"\*{settings['port']}\b", arguments
        ):
            yield f"unknown port {settings['port']}"
        elif "array_partition" in text:
            banked.setdefault(name, set()).add(int(settings["dim"]) - 1)
            sizes = arrays[name][1]
            if (
                max(banked[name]) >= len(sizes)
                or math.prod(sizes[d] for d in banked[name]) > MOST_COPIES
            ):
                yield f"partition of {name}"
        elif "bind_storage" in text:
            storage[name] = settings["type"]
            if settings["impl"] == "uram" and (name in tables or "rom" in settings["type"]):
                yield f"URAM as ROM: {name}"
    lines, around, pipelined = body.splitlines(), [], []
    for number, line in enumerate(lines):
        indent = len(line) - len(line.lstrip())
        if line.strip() == "}" and around and around[-1].indent == indent:
            around.pop()
        elif re.search(r"\bfor\b", line):
            match = LOOP.fullmatch(line.strip())
            if not match:
                yield f"a loop lacks a label or a constant bound: {line.strip()}"
                continue
            loop = Loop(
                match[1],
                match[2],
                int(match[3]),
                lines[number + 1].removeprefix("#pragma HLS "),
                indent,
            )
            if not loop.pragma.startswith(("pipeline", "unroll")):
                yield f"{loop.label} has no pragma"
            if loop.pragma != "unroll" and any("II=" in outer.pragma for outer in around):
                yield f"{loop.label} is rolled inside a pipeline"
            around.append(loop)
            pipelined += [loop] * (loop.pragma == "pipeline II=1")
            if math.prod(each.trip for each in around if each.pragma == "unroll") > MOST_COPIES:
                yield f"unroll of {loop.label}"
        else:
            for loop in around:
                loop.lines.append(
                    (line.strip(), [each for each in around if each.pragma == "unroll"])
                )
    for loop in pipelined:
        yield from lint_ports(loop, arrays, banked, storage)
        yield from lint_floats(loop, arrays, body)


def lint_ports(loop, arrays, banked, storage):
    for name, (_, sizes) in arrays.items():
        split = banked.get(name, set())
        if all(axis in split or size == 1 for axis, size in enumerate(sizes)):
            continue  # registers
        reads, writes = {}, {}
        for line, unrolled in loop.lines:
            for indices, is_read, is_written in accesses(line, name):
                words = [set(re.findall(r"\w+", index)) for index in indices]
                bank = set().union(*(words[axis] for axis in split))
                address = set().union(*(w for axis, w in enumerate(words) if axis not in split))
                copies = math.prod(u.trip for u in unrolled if u.variable in address - bank)
                place = tuple(index for axis, index in enumerate(indices) if axis not in split)
                for used, found in ((is_read, reads), (is_written, writes)):
                    found.update({place: copies} if used else {})
        read, written = sum(reads.values()), sum(writes.values())
        most = {"rom_1p": (1, 0), "rom_2p": (2, 0), "ram_s2p": (1, 1)}.get(
            storage.get(name), (2, 2)
        )
        if read > most[0] or written > most[1] or read + written > 2:
            yield f"{loop.label} needs more ports of {name}"


def lint_floats(loop, arrays, body):
    text = "\n".join(line for line, _ in loop.lines)
    scalars = {
        name
        for names in re.findall(r"\bfloat ([^;(\[]*)", body)
        for name in re.findall(r"(\w+) =", names)
    }
    for name in set(re.findall(r"^(\w+) \+=", text, re.MULTILINE)) & scalars:
        if not re.search(rf"\bfloat {name} =", text):
            yield f"{loop.label} carries the float {name}"
    counters = {loop.variable, *re.findall(r"\+\+(\w+)", text)}
    for name in (name for name, (kind, _) in arrays.items() if kind == "float"):
        for line, _ in loop.lines:
            uses = list(accesses(line, name))
            updated = {at for at, _, written in uses if written} & {
                at for at, read, _ in uses if read
            }
            distance = re.search(rf"dependence variable={name} .*distance=(\d+)", text)
            moves = (
                all(counters & set(re.findall(r"\w+", at[0])) for at in updated) or loop.trip == 1
            )
            if updated and not (int(distance[1]) >= FLOAT_DISTANCE if distance else moves):
                yield f"{loop.label} carries the floats {name}"
