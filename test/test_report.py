"""The report in a real browser, with no network."""

import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait
from support.synthetic import SPOT, tipping

import kvil_ros as kvil

HOSTILE = "</script><img src=x onerror=document.title='ran'>"


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    flags = "headless disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags += " use-angle=swiftshader enable-unsafe-swiftshader window-size=1100,2100"
    for flag in (flags + " no-sandbox" * (os.geteuid() == 0)).split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def picture(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), int)


def test_the_page_draws_turns_and_keeps_names_as_text(browser, tmp_path, run):
    shown = tipping(0, via=[SPOT + (0, 0, 0.09)])
    named = [replace(t, points={"board": t.points["board"], HOSTILE: t.points["tool"]}, name=HOSTILE) for t in shown]
    kvil.save_skill(kvil.learn(named), tmp_path / "skill.kvil")
    run("report", tmp_path / "skill.kvil", "-o", tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    WebDriverWait(browser, 60).until(lambda _: len(browser.find_elements("css selector", ".gl-container canvas")) == 2)

    assert browser.title == "skill.kvil" and all(
        HOSTILE in part.text for part in browser.find_elements("tag name", "ol")
    )
    assert "to a via-point at the board" in browser.find_element("tag name", "ol").text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    figure = browser.find_elements("class name", "js-plotly-plot")[-1]
    legend = figure.find_element("class name", "legend").text
    assert all(part in legend for part in ("master", "slave", "local frame", "p2p", "manifold and density of p2P"))
    before = picture(figure)
    assert (np.ptp(before[120:, 320:-150], axis=-1) > 60).mean() > 0.005  # coloured points, away from the legends
    webdriver.ActionChains(browser).drag_and_drop_by_offset(figure, 150, 40).perform()
    WebDriverWait(browser, 20).until(lambda _: np.abs(picture(figure) - before).mean() > 1)
    assert browser.get_log("browser") == []
