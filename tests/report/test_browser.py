"""The reports as Chromium lays them out, on a telephone and on a desk."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
SURVEY = """
function survey(frame) {
  const page = frame.contentDocument, problems = [];
  if (page.documentElement.scrollWidth > page.documentElement.clientWidth) problems.push("the page scrolls sideways");
  if (!page.images.length) problems.push("nothing is drawn");
  if ([...page.images].some(image => !image.naturalWidth)) problems.push("an image is broken");
  if (page.querySelector("i, script")) problems.push("text became markup");
  return {name: frame.name, problems, legible: page.body.innerText};
}
onload = () => { document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(survey)); };
"""


@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium")
def test_every_report_fits_and_keeps_text_as_text(pages, names, tmp_path):
    frames = [
        f'<iframe name="{name} at {width}" width="{width}" srcdoc="{html.escape(page)}"></iframe>'
        for name, page in pages.items()
        for width in (360, 1200)
    ]
    file = tmp_path / "all.html"
    file.write_text(f'<meta charset="utf-8"><script>{SURVEY}</script>{"".join(frames)}', encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", file.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    surveys = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))
    assert len(surveys) == len(frames)
    assert not {survey["name"]: survey["problems"] for survey in surveys if survey["problems"]}
    assert all(name in surveys[-1]["legible"] for name in names)
