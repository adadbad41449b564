"""The campaign page, in a real browser."""

import json
import subprocess

from tests.campaigns import COMMAND, write_campaign
from tests.cluster.support import wait_for
from trajecta.pipeline.results.status import read_status

# The first run to start fails, slowly enough that the second is sent alone. That one waits for one
# file, and the rest for another.
MODEL = """import os, time
    with open("starts", "a") as file: print(seed, file=file)
    place = open("starts").read().split().index(str(seed))
    if place == 0: time.sleep(1); raise ValueError("<b>rate</b> is too high")
    while place == 1 and not os.path.exists("end"): time.sleep(0.1)
    while place > 1 and not os.path.exists("more"): time.sleep(0.1)"""

READ_PAGE = """
const drawn = window.Bokeh?.documents[0];
if (!drawn?.is_idle) return null;
const words = node => [...(node.shadowRoot ?? node).childNodes]
    .map(child => child.nodeType == 3 ? child.data : child.localName == "style" ? "" : words(child))
    .join(" ");
const sources = [...drawn.all_models].filter(model => model.type == "ColumnDataSource");
const data = sources.map(source => Object.fromEntries(
    source.columns().map(name => [name, Array.from(source.get_column(name), cell =>
        ArrayBuffer.isView(cell) ? Array.from(cell) : cell)])));
return JSON.stringify({text: words(document.body).replace(/\\s+/g, " "), data});
"""


def test_the_page_follows_a_running_campaign_with_the_figures_of_status(browser, tmp_path):
    def status():
        return read_status(store) if (store / "matches").exists() else None

    def showing(*phrases):
        page = json.loads(browser.execute_script(READ_PAGE) or "null")
        return page if page and all(phrase in page["text"] for phrase in phrases) else None

    store = tmp_path / "toy.zarr"
    command = [*COMMAND, "run", "--quiet", write_campaign(tmp_path, MODEL)]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        try:
            link = wait_for(lambda: (((now := status()) and now.driver) or {}).get("dashboard"))
            browser.get(link)
            browser.find_element("link text", "Campaign").click()
            wait_for(lambda: showing("0 of 23", "ValueError: <b>rate</b> is too high"))
            (tmp_path / "more").touch()
            wait_for(lambda: showing("running"))

            def agrees():
                page, now = wait_for(lambda: showing("best distance")), wait_for(status)
                runs = [source["run"] for source in page["data"] if "values" in source]
                (use,) = [source for source in page["data"] if "share" in source]
                return (
                    f"{now.done} of 23 runs done 1 failed 2 workers" in page["text"]
                    and f"{now.best_distance:.3g} best distance {now.matches} matches"
                    in page["text"]
                    and sorted(runs, key=len) == [now.closest_runs[:1], now.closest_runs[1:]]
                    and use["runs"] == [each.runs for each in now.workers]
                )

            wait_for(agrees)
            assert browser.get_log("browser") == []
            (tmp_path / "end").touch()
            assert (driver.communicate()[1], driver.returncode) == ("", 0)
        finally:
            driver.kill()
