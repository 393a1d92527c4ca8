"""The page as headless Chromium renders it."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import cbfgen

pytestmark = pytest.mark.briefly_verified

MARKUP = "<img src=x onerror=alert(1)><script>{{ 6*7 }}&amp;"

# It holds the report, unchanged, in frames of two widths, and writes down what they show.
VIEWER = """<!DOCTYPE html>
<iframe src="report.html" width="1280" height="800"></iframe>
<iframe src="report.html" width="360" height="640"></iframe>
<pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(Array.from(frames, frame => {
  const page = frame.document, all = selector => [...page.querySelectorAll(selector)];
  return {
    text: page.body.innerText,
    headings: all("h1, h2").map(heading => heading.innerText),
    headline_bottom: all("h1")[0].getBoundingClientRect().bottom,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: all("img").map(image => image.naturalWidth),
    scripts: all("script, [onerror]").length,
    requests: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    addresses: all("[src], [href]").map(node => node.getAttribute("src") ?? node.getAttribute("href"))
      .filter(address => !address.startsWith("data:") && !all("[id]").some(node => "#" + node.id == address)),
  };
}));
</script>"""


@pytest.fixture(scope="module")
def views(cart, cart_bundle, tmp_path_factory):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert browser, "these tests need Chromium on the PATH"
    folder = tmp_path_factory.mktemp("browser")
    bundle, log = shutil.copytree(cart_bundle, folder / f"bundle {MARKUP}"), folder / f"log {MARKUP}.csv"
    pd.DataFrame(cart.log(3, noise=0.002, mass=lambda x: 1.3)).to_csv(log, index=False)
    cbfgen.report(bundle, log, output=folder / "report.html")
    (folder / "viewer.html").write_text(VIEWER)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(
        [*command, (folder / "viewer.html").as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    return json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", done.stdout, re.DOTALL)[1]))


def test_the_verdict_comes_first_and_the_rest_in_order(views):
    for view in views:
        assert view["text"].startswith("Do not rely on this filter: the machine has drifted")
        assert view["headline_bottom"] < 250
        assert [heading.split()[:2] for heading in view["headings"][1:]] == [
            ["The", "trial"],
            ["New", "logs"],
            ["Predictions"],
            ["Region", "left"],
            ["Region", "right"],
            ["Verification"],
            ["Proof", "of"],
            ["Size", "and"],
            ["What", "the"],
        ]
        assert "Beta was calibrated on these same errors" in view["text"]


def test_every_picture_is_decoded_and_nothing_is_fetched(views):
    for view in views:
        assert len(view["images"]) == 9
        assert min(view["images"]) > 500
        assert view["requests"] == view["addresses"] == []


def test_the_page_fits_a_laptop_and_a_phone(views):
    assert [view["overflow"] for view in views] == [0, 0]


def test_the_users_text_stays_text(views):
    for view in views:
        assert view["scripts"] == 0
        assert all(text in view["text"] for text in (f"bundle {MARKUP}", f"log {MARKUP}.csv", "x < 0"))
