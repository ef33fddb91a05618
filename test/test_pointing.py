from dataclasses import replace
from pathlib import Path

import numpy as np
from selenium import webdriver
from support.tabletop import written

import kvil_ros as kvil
from kvil_ros.perception.discovery.hints import Hint
from kvil_ros.perception.discovery.pointing import write_pointing_page

HOSTILE = "<img src=x onerror=document.title='ran'>$width"


def test_dragged_boxes_become_options_in_the_recordings_own_pixels(browser, tmp_path):
    first = kvil.open_recording(Path(__file__).parent / "fixtures/frames-v1")[0]
    large = replace(first, masks={}, color=first.color.repeat(40, 0).repeat(40, 1), depth=np.ones((1920, 2560), "f4"))
    recording = kvil.open_recording(
        written([replace(large, camera=first.camera.resized(2560, 1920))], tmp_path / HOSTILE)
    )
    write_pointing_page(tmp_path / "page.html", recording[0].color, recording.path.name, 2, ["mug", "bowl"], "bowl")
    browser.get((tmp_path / "page.html").as_uri())
    assert browser.title == f"Point out the objects in {HOSTILE}" and browser.get_log("browser") == []

    picture, option = browser.find_element("tag name", "image"), browser.find_element("id", "option")
    scale, middle = 2560 / picture.rect["width"], np.array([1280, 960])
    drag = webdriver.ActionChains(browser).move_to_element_with_offset(picture, 100, 50).click_and_hold()
    drag.move_by_offset(-200, -80).release().perform()
    browser.find_element("css selector", "input[value=mug]").click()
    webdriver.ActionChains(browser).move_to_element(picture).click().perform()

    bowl, mug = (Hint.parse(text) for text in option.get_attribute("value").split("--at")[1:])
    assert (bowl.number, bowl.name, mug.name) == (2, "bowl", "mug")
    np.testing.assert_allclose(bowl.corners, middle + scale * np.array([[-100, -30], [100, 50]]), atol=2 * scale)
    np.testing.assert_allclose(mug.corners, [middle], atol=2 * scale)
    browser.find_element("id", "copy").click()
    assert browser.find_element("id", "copy").text == "Copied"
