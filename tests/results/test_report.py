"""The report in a real Chromium, and the exports."""

import csv
import html
import json
import os
import re
import shlex
import shutil

import numpy as np
import pytest
from support import ROOT, command, command_json, write

import ensemble as en

NAMES = ["<script>alert(1)</script>", "=1+$a$ [red]é"]
MESSAGE = "=cmd|<img src=x onerror=alert(1)> $x$ [red]\x1b[31m"
PLOTS = {"aquifer": 7, "beam": 3, "plume": 7, "ribbon": 6, "source": 7, "surface": 5, "well-test": 6}


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("Chromium and ChromeDriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = "headless", "disable-gpu", "disable-background-networking", "disable-component-update", "disable-sync"
    for flag in [*quiet, "no-first-run", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def opened(browser, path, width):
    """The page's text, once it has proved to be whole, to fit the window, and to have fetched nothing."""
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(path.as_uri())
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 500 && i.width > 300)")
    assert (
        browser.execute_script("return document.scripts.length + performance.getEntriesByType('resource').length") == 0
    )
    assert browser.get_log("browser") == []
    return browser.execute_script("return document.body.innerText")


@pytest.mark.parametrize("name", sorted(path.parent.name for path in ROOT.glob("launch/*/campaign.toml")))
@pytest.mark.slow
def test_every_campaign_wide_and_narrow(browser, tmp_path, name):
    if name == "beam" and not shutil.which("ccx"):
        pytest.skip("CalculiX is not installed")
    campaign, budget = ROOT / "launch" / name / "campaign.toml", {"beam": 60, "aquifer": 300}.get(name, 1500)
    found = command_json("run", campaign, "--evaluations", budget, "--backend", "serial", cwd=tmp_path)
    command("report", "campaign.h5", cwd=tmp_path)
    for width in 1300, 360:
        text = opened(browser, tmp_path / "campaign.html", width)
    verdict = {"confident": "is confident", "finished": "method finished", "evaluations": "evaluations ran out"}
    verdict["finished"] = verdict["finished"] if found["converged"] else "has not converged"
    first_picture = browser.execute_script("return document.images[0].getBoundingClientRect().top")
    first_table = browser.execute_script("return document.querySelector('table').getBoundingClientRect().top")
    assert first_picture < first_table or name in ("beam", "surface")
    headings = "\nParameters", "\nPlots", "\nTo repeat the run"
    places = [text.index(words) for words in (verdict[found["reason"]], *headings)]
    assert places == sorted(places) and "could not be drawn" not in text
    lines = campaign.read_text().splitlines()
    assert [line for line in lines if "#" not in line and line.strip() not in text] == []
    assert [line for line in lines if line.startswith("# ") and line in text] == []
    assert browser.execute_script("return document.images.length") >= PLOTS[name]
    assert ("The map." in text) == (name in ("aquifer", "plume", "source"))


def test_users_text_stays_text(browser, tmp_path):
    def model(p):
        if p[0] > 0.5:
            raise RuntimeError(MESSAGE)
        return [p[0] ** 3, p[1] - 1, 0.1]

    problem = en.Problem([en.Parameter(name, -1, 2) for name in NAMES], residuals=model)
    result = en.solve(problem, seed=1, output=tmp_path / "<b>.h5")
    result.report(tmp_path / "r.html")
    (tmp_path / "cell.html").write_text(f'<meta charset="utf-8"><link rel="icon" href="data:,">{result._repr_html_()}')
    shown = command("show", "<b>.h5", "--full", cwd=tmp_path).stdout
    for text in shown, opened(browser, tmp_path / "r.html", 360):
        assert all(words in text for words in [*NAMES, "<b>.h5", "RuntimeError"]) and "\x1b" not in text
        assert (MESSAGE[:-5] in text) == (text is shown)
        assert "could not be drawn" not in text
    assert NAMES[0] in opened(browser, tmp_path / "cell.html", 1300)
    command("show", "<b>.h5", "--minima", "m.csv", "--trace", "t.csv", "--failures", "f.csv", cwd=tmp_path)
    for name in "m.csv", "t.csv", "f.csv":
        header, *rows = csv.reader((tmp_path / name).read_text("utf-8-sig").splitlines())
        assert header[-2:] == [NAMES[0], "'" + NAMES[1]] and not any(
            cell.startswith("=") for row in rows for cell in row
        )


def test_the_command_in_a_report_repeats_the_run(tmp_path):
    write(tmp_path, **{"my data_csv": "x,y\n1,2.1\n2,3.9\n3,6.2\n4,7.9\n"})
    first = command_json("fit", "my data.csv", "y = a*x^b", "--output", "one.h5", cwd=tmp_path)
    (line,) = (text for text in en.load(tmp_path / "one.h5").summary(full=True).splitlines() if "ensemble fit" in text)
    assert json.loads(command(*shlex.split(line)[1:], cwd=tmp_path).stdout) | {"output": "one.h5"} == first


@pytest.mark.slow
def test_exports_hold_every_digit_and_replace_only_their_own_kind(tmp_path):
    result = en.fit("a*sin(w*x)", np.arange(9.0), np.sin(np.arange(9.0) + 0.1), seed=1, output=tmp_path / "run.h5")
    write(tmp_path, data_csv="x,y\n1,2\n")
    for _ in range(2):
        command("show", "run.h5", "--minima", "minima.csv", "--trace", "trace.csv", cwd=tmp_path)
    minima, trace = (
        np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2) for name in ("minima", "trace")
    )
    assert np.array_equal(minima[:, 3:], [m.x for m in result.minima]) and np.array_equal(
        trace[:, 6:], result.trace["x"]
    )
    assert command("show", "run.h5", "--minima", "-", cwd=tmp_path).stdout == (tmp_path / "minima.csv").read_text()
    for words in ["show", "run.h5", "--minima", "data.csv"], ["report", "run.h5", "--output", "run.h5"]:
        assert "not an earlier export" in command(*words, cwd=tmp_path, status=2).stderr
    assert "ensemble sample" in command("show", "run.h5", "--posterior", "p.csv", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "data.csv").read_text() == "x,y\n1,2\n" and en.load(tmp_path / "run.h5").cost == result.cost


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aquifer", "source"])
def test_geojson(tmp_path, name):
    found = command_json("run", ROOT / "launch" / name / "campaign.toml", "--method", "marquardt", cwd=tmp_path)
    command("show", "campaign.h5", "--geojson", "map.geojson", "--crs", "EPSG:32631", cwd=tmp_path)
    document, kinds, best = json.loads((tmp_path / "map.geojson").read_text()), {}, found["parameters"]
    for feature in document["features"]:
        kinds.setdefault(feature["properties"]["kind"], []).append(feature)
    assert document["crs"]["properties"]["name"].endswith("EPSG::32631")
    assert sum(station["properties"]["count"] for station in kinds["station"]) == found["observations"]
    x, y = np.array(kinds["zone" if name == "aquifer" else "ellipse"][0]["geometry"]["coordinates"][0]).T
    area = (x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2
    if name == "aquifer":
        assert area == pytest.approx(25 * 16) and kinds["zone"][5]["properties"]["transmissivity"] == best["T1"]
        left = np.array(kinds["boundary"][0]["geometry"]["coordinates"])
        assert not left[:, 0].any() and np.ptp(left[:, 1]) == 16
    else:
        assert kinds["source"][0]["geometry"]["coordinates"] == [best["x"], best["y"]]
        covariance = en.load(tmp_path / "campaign.h5").covariance[:2, :2]
        assert area == pytest.approx(np.pi * 5.9915 * np.linalg.det(covariance) ** 0.5, rel=2e-3)


@pytest.mark.slow
def test_a_report_holds_no_comment_no_folder_and_no_text_of_an_exception(tmp_path):
    (site := tmp_path / "client site").mkdir()
    campaign = f"""
        # ask SECRET about this
        [model]
        predict = '{site}/model.py:f'  # SECRET
        constraints = ["a /2/3 <= 9"]
        [data]
        file = "{site}/d#1.csv"
        [parameters]
        a = {{ low = 0, high = 4 }}
    """
    model = "def f(p, x):\n    assert 1.5 < p[0] < 3, 'password SECRET'\n    return p[0] * x"
    write(site, c_toml=campaign, model_py=model, **{"d#1_csv": "x,y\n1,2\n2,4.1\n3,5.9\n"})
    command("run", site / "c.toml", "--backend", "serial", f"--output={site}/run.h5", "--seed", 1, cwd=site)
    result = en.load(site / "run.h5")
    result.report(tmp_path / "run.html")
    page = html.unescape(re.sub(r"base64,[^\"]*", "", (tmp_path / "run.html").read_text()))
    assert not [text for text in ("SECRET", "client", "site/", tmp_path.name, "Traceback") if text in page]
    for kept in "'model.py:f'", '"d#1.csv"', "a /2/3 <= 9", "AssertionError", "run --seed 1 c.toml":
        assert kept in page
    assert "password SECRET" in result.summary(full=True)
