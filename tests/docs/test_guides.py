"""The manual as a reader uses it: the guides' commands in order, and every link."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def links(page):
    inline = [token for block in blocks(page) for token in block.children or []]
    targets = [urlsplit(target) for token in inline if (target := token.attrs.get("href") or token.attrs.get("src"))]
    return [((page.parent / to.path).resolve() if to.path else page, to.fragment) for to in targets if not to.scheme]


def anchors(page):
    """As GitHub makes them from headings."""
    tokens = blocks(page)
    headings = [tokens[index + 1].content for index, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    broken = [
        f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_every_page_and_picture_is_linked_to():
    linked = {target for page in PAGES for target, _ in links(page) if target != page}
    assert [path for path in (ROOT / "docs").rglob("*.*") if path.resolve() not in linked] == []


def test_the_guides_commands_run_in_the_order_that_the_readme_lists_them(server, program, tmp_path):
    """The shared server stands in for the demo. Blocks marked `sh setup` install things, and are left out."""
    program("curl"), program("jq")
    guides = list(dict.fromkeys(target for target, _ in links(PAGES[0]) if target.parent.name == "guides"))
    assert sorted(guides) == sorted((ROOT / "docs/guides").resolve().iterdir())
    script = "".join(block.content for guide in guides for block in blocks(guide) if block.info == "sh")
    for of_the_demo, ours in {
        "http://127.0.0.1:8000": server.url,
        "mqtt://127.0.0.1:1883": server.mqtt_url,
        "~/.local/share/cellfleet/demo": str(server.data_dir),
    }.items():
        script = script.replace(of_the_demo, ours)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(Path(sys.executable).parent)

    environment = os.environ | {"KEY": server.admin_key}
    command = ["bash", "-euxo", "pipefail", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500)

    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]
    assert "Health is " in done.stdout
    assert "Restored." in done.stdout
    assert server.get("/v1/packs/my-bike")["samples_stored"] == 1
    assert server.get("/v1/packs/my-shed")["cells"] == 4
    papers = {path.stem for path in tmp_path.glob("*.pdf") if path.read_bytes().startswith(b"%PDF")}
    assert papers == {"my-van", "cells", "wiring", "labels", "certificate"}
