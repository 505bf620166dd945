import re
from dataclasses import replace
from pathlib import Path

from conftest import EXAMPLES

import kanc
from kanc.ir.graph import Graph, Node


def test_the_page_is_whole_self_contained_and_escaped(cli, digits):
    name = "<script>alert(1)</script>".replace("/", "")
    first, last = digits.nodes
    kanc.export(
        Graph((64,), (Node(name, first.op, ("input",)), replace(last, inputs=(name,)))), "m.kanc"
    )
    cli(
        "compile",
        "m.kanc",
        "--passes",
        "harden,compact,int4",
        "--data",
        EXAMPLES / "digits-train.npz",
        "--target",
        "hls",
        "--report",
        "r.html",
    )
    page = Path("r.html").read_text()
    assert not re.search(r"<script|src=|href=|url\(|nan", page)
    assert "&lt;script&gt;" in page
    assert (page.count("<figure>"), page.count('r="7"')) == (12, 1)
    assert all(
        text in page for text in ("Hardware estimate", "harden:k=", "term 7", "64 -&gt; 48, k=8")
    )
