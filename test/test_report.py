"""The report in a real browser, with no network."""

import io
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait
from support import executions, furniture, people
from support.photos import CAMERA, with_true_photo
from support.synthetic import SPOT, tipping

import kvil_ros as kvil
from kvil_ros.documents.executions import keep
from kvil_ros.geometry.fit import fit_pose
from kvil_ros.report.takes import ShownTake
from kvil_ros.sim.teacher import demonstrations

HOSTILE = "</script><img src=x onerror=document.title='ran'>"


def picture(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), int)


def test_the_page_draws_turns_and_keeps_names_as_text(browser, tmp_path, run):
    shown = tipping(0, via=[SPOT + (0, 0, 0.09)])
    named = [replace(t, points={"board": t.points["board"], HOSTILE: t.points["tool"]}, name=HOSTILE) for t in shown]
    kvil.save_skill(kvil.learn(named), tmp_path / "skill.kvil")
    run("report", tmp_path / "skill.kvil", "-o", tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    WebDriverWait(browser, 60).until(lambda _: len(browser.find_elements("css selector", ".gl-container canvas")) == 3)

    assert browser.title == "skill.kvil" and all(
        HOSTILE in part.text for part in browser.find_elements("tag name", "ol")
    )
    assert "to a via-point at the board" in browser.find_element("tag name", "ol").text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    figure = browser.find_elements("class name", "js-plotly-plot")[-1]
    legend = figure.find_element("class name", "legend").text
    assert all(part in legend for part in ("board", HOSTILE, "local frame", "p2p", "manifold and density of p2P"))
    before = picture(figure)
    assert (np.ptp(before[120:, 320:-150], axis=-1) > 60).mean() > 0.005  # coloured points, away from the legends
    webdriver.ActionChains(browser).drag_and_drop_by_offset(figure, 150, 40).perform()
    WebDriverWait(browser, 20).until(lambda _: np.abs(picture(figure) - before).mean() > 1)
    assert browser.get_log("browser") == []


def opened(browser, run, source, folder):
    run("report", source, "-o", folder / "report.html")
    browser.get((folder / "report.html").as_uri())
    WebDriverWait(browser, 60).until(lambda _: browser.find_elements("class name", "main-svg"))


def test_keypoints_are_drawn_where_the_photograph_shows_them(browser, tmp_path, run):
    shown = [with_true_photo(one) for one in demonstrations("pour", 4, 0)]
    kvil.save_skill(skill := kvil.learn(shown), tmp_path / "skill.kvil")
    opened(browser, run, tmp_path / "skill.kvil", tmp_path)
    photo = browser.find_element("class name", "photo")
    dots = [
        [float(dot.get_attribute(f"c{axis}")) for axis in "xy"] for dot in photo.find_elements("class name", "keypoint")
    ]
    rows = [constraint.keypoint for constraint in skill.goal_of("kettle").constraints]
    np.testing.assert_allclose(dots, CAMERA.project(shown[0].points["kettle"][0, rows]), atol=1)
    assert "the front tip" in photo.text and (np.abs(picture(photo) - (0, 160, 0)).max(-1) < 10).mean() > 0.5
    assert browser.find_element("tag name", "h2").text == "This skill passed its own check"
    assert browser.get_log("browser") == []


def test_labels_of_keypoints_that_lie_together_do_not_overlap_even_on_a_phone(browser, tmp_path, run):
    skill = kvil.learn([with_true_photo(demonstrations("pour", 1, 0)[0])])
    goal, kettle = skill.goal_of("kettle"), skill.shapes["kettle"]
    neighbours = np.linalg.norm(kettle - kettle[goal.constraints[0].keypoint], axis=1).argsort().tolist()
    crowded = replace(goal, constraints=[replace(one, keypoint=k) for one, k in zip(goal.constraints, neighbours)])
    kvil.save_skill(skill.with_stages("kettle", [crowded]), tmp_path / "skill.kvil")
    opened(browser, run, tmp_path / "skill.kvil", tmp_path)
    script = """document.body.style.width = arguments[0];
        return [...document.querySelectorAll('.photo, .photo text')].map(one => one.getBoundingClientRect())
            .map(box => [box.left, box.top, box.right, box.bottom])"""
    for width in ("1000px", "340px"):
        photo, *labels = np.array(browser.execute_script(script, width))
        assert len(labels) == 3 and photo[2] - photo[0] <= int(width[:-2])
        assert all((box[:2] >= photo[:2] - 1).all() and (box[2:] <= photo[2:] + 1).all() for box in labels)
        assert not any((a[:2] < b[2:]).all() and (b[:2] < a[2:]).all() for a, b in combinations(labels, 2))


@pytest.mark.long
def test_the_slider_goes_through_the_steps_with_the_dry_run_beside_the_demonstrations(browser, tmp_path, run):
    kvil.save_skill(skill := kvil.learn(people.pours(0)), tmp_path / "skill.kvil")
    opened(browser, run, tmp_path / "skill.kvil", tmp_path)
    slider, caption = (browser.find_element("css selector", f".scrubber {tag}") for tag in ("input", "output"))

    def tips():
        """In the dry run and in each demonstration, in millimetres."""
        script = "return document.getElementById('motion0').data.slice(0, 5).map(t => [t.x[0], t.y[0], t.z[0]])"
        return np.array(browser.execute_script(script))

    start = tips()
    assert caption.text == f"1. {skill.steps()[0]}" and np.abs(start[0] - start[1]).max() < 2
    browser.execute_script("arguments[0].value = 40", slider)
    slider.send_keys(Keys.ARROW_RIGHT)
    assert caption.text.startswith("3. Stay") and np.ptp(tips(), axis=0).max() < 10 < np.abs(tips() - start).max()
    slider.send_keys(Keys.END)
    assert caption.text.startswith("5. Put") and np.abs(tips()[0] - start[0]).max() < 4
    browser.find_element("css selector", ".scrubber button").click()
    WebDriverWait(browser, 20).until(lambda _: not caption.text.startswith("5."))
    browser.find_element("css selector", ".scrubber button").click()
    assert browser.get_log("browser") == []


def test_without_a_photograph_up_is_the_side_to_which_things_are_lifted():
    shown = people.pours(0)  # each from another viewpoint
    for take in ShownTake.all_of(kvil.learn(shown), "tool"):
        table = fit_pose(people.BOARD, shown[take.number].points["board"][0])
        assert take.up @ table[:3, 2] > np.cos(np.radians(25))


def test_the_page_of_an_execution_has_its_cause_images_and_forces(browser, tmp_path, run):
    keep(executions.blocked(HOSTILE), tmp_path / "runs", 0)
    opened(browser, run, tmp_path / "runs", tmp_path)
    assert browser.title == f"{HOSTILE}: blocked" and "Afterwards the arm was holding" in browser.page_source
    assert browser.find_element("class name", "doubt").text == f"the arm does not follow the {HOSTILE}"
    assert browser.execute_script("return [...document.images].map(image => image.naturalWidth)") == [32, 64, 64]
    assert browser.find_element("id", "events").text.splitlines() == [
        f"0.5 s, check: the {HOSTILE} is in place",
        "3.0 s, retry: retry 1 of 3",
    ]
    peaks = browser.execute_script("return document.getElementById('charts').data.map(t => Math.max(...t.y))")
    assert peaks == pytest.approx([200, 10, 50, 1, 1]) and HOSTILE in browser.find_element("id", "charts").text
    assert browser.get_log("browser") == []


@pytest.mark.long
def test_a_task_of_several_steps_is_one_figure_in_which_every_object_moves(browser, tmp_path, run):
    kvil.save_skill(kvil.learn(furniture.stowing(0)), tmp_path / "skill.kvil")
    opened(browser, run, tmp_path / "skill.kvil", tmp_path)
    slider, caption = (browser.find_element("css selector", f".scrubber {tag}") for tag in ("input", "output"))

    def places_at(frame):
        """Of the drawer and the toy, in millimetres."""
        browser.execute_script("arguments[0].value = arguments[1]", slider, frame - 1)
        slider.send_keys(Keys.ARROW_RIGHT)
        script = "return document.getElementById('motion0').data.map(t => [t.name, [t.x[0], t.y[0], t.z[0]]])"
        places = dict(browser.execute_script(script))
        return np.array([places["drawer"], places["toy"]])

    start, pulled, filled, shut = map(places_at, (1, 30, 60, 90))
    assert caption.text.startswith("Push the drawer in")
    np.testing.assert_allclose(
        np.linalg.norm([pulled - start, shut - filled], axis=-1), [[200, 0], [200, 200]], atol=15
    )
    assert browser.get_log("browser") == []
