"""Named sources, served from this machine."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.data import sources
from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import COUNTS, DATES, NAMES, assert_sample, long_frame

TOTALS = COUNTS.cumsum(axis=1)
WIDE = pd.DataFrame(TOTALS, pd.Index(NAMES, name="Country/Region"), DATES.strftime("%m/%d/%y"))
PEOPLE = pd.DataFrame({"location": NAMES, "population": [5, 6, 7]})
FILES = {
    "us-states.csv": long_frame(TOTALS).assign(deaths=0).to_csv(index=False),
    "dpc-covid19-ita-regioni.csv": long_frame(TOTALS, column="totale_casi").to_csv(index=False),
    "target-hospital-admissions.csv": long_frame(column="value").to_csv(index=False),
    "time_series_covid19_confirmed_global.csv": WIDE.to_csv(),
    "time_series_covid19_confirmed_US.csv": WIDE.to_csv(),
    "time_series_covid19_deaths_global.csv": (2 * WIDE).to_csv(),
    "UID_ISO_FIPS_LookUp_Table.csv": PEOPLE.to_csv(index=False),
    "locations.csv": PEOPLE.to_csv(index=False),
}


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path.rsplit("/", 1)[-1], "").encode()
        self.send_response(200 if body else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: self.server.cut_at])

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), Publisher)
    server.files, server.asked, server.cut_at = dict(FILES), [], None
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("JAXKF_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("JAXKF_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    stop(server)


def stop(server):
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", sources.SOURCES)
def test_a_source_is_downloaded_once_and_shows_its_terms(server, name):
    read(name)
    asked = len(server.asked)
    panel = read(name)
    assert_sample(panel)
    assert len(server.asked) == asked > 0
    assert sources.SOURCES[name].terms in panel.notes[0]


def test_jhu_has_a_file_for_each_measure():
    assert_array_equal(read("jhu-global", value="deaths").values, 2 * COUNTS)
    panel = read("jhu-global", dead="jhu-global")
    assert_array_equal(panel.compartments["dead"], 2 * TOTALS)
    assert list(panel.population) == [5, 6, 7]
    with pytest.raises(InputError, match="cases, deaths"):
        read("jhu-us", value="recovered")


def test_an_old_copy_is_renewed(server, monkeypatch):
    read("nyt-states")
    monkeypatch.setattr(sources, "FRESH_HOURS", 0)
    server.files["us-states.csv"] = long_frame(3 * TOTALS).to_csv(index=False)
    assert_array_equal(read("nyt-states").values, 3 * COUNTS)


def test_offline_without_a_copy(server):
    stop(server)
    with pytest.raises(InputError, match=r"Could not download .*no connection"):
        read("nyt-states")


@pytest.mark.parametrize("failure", ["offline", "gone", "cut off", "login page"])
def test_a_failed_renewal_keeps_the_old_copy_and_says_so(server, monkeypatch, tmp_path, failure):
    read("nyt-states")
    monkeypatch.setattr(sources, "FRESH_HOURS", 0)
    if failure == "offline":
        stop(server)
    elif failure == "cut off":
        server.cut_at = 200
    else:
        server.files["us-states.csv"] = "" if failure == "gone" else "<html>Sign in</html>"
    panel = read("nyt-states")
    assert_sample(panel)
    assert any("Could not renew" in note for note in panel.notes)
    assert [path.name for path in tmp_path.rglob("*.csv")] == ["us-states.csv"]


def test_a_misspelt_source():
    with pytest.raises(InputError, match="Did you mean 'nyt-states'"):
        read("nyt-state")
