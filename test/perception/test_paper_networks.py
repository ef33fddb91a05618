"""Needs torchvision, so `make test-paper` runs it in an environment of its own."""

from dataclasses import replace

import numpy as np
import pytest
import torch

pytest.importorskip("torchvision")

from kvil_ros.perception.models.model import ObjectModel, load_object_model, save_object_model
from kvil_ros.perception.models.paper_networks import PaperNetwork
from kvil_ros.perception.scanning.scan import make_scan
from kvil_ros.perception.training.trainer import held_out_accuracy, train
from kvil_ros.perception.training.updating import with_scans
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.sweeps import sweep


def test_descriptors_have_three_dimensions_at_stride_eight():
    assert PaperNetwork(2).describe(torch.zeros(2, 3, 64, 96))[1].shape == (2, 3, 8, 12)


def test_both_networks_learn_from_automatic_masks(tmp_path, monkeypatch):
    monkeypatch.setattr(PaperNetwork, "load_pretrained", lambda self: None)  # a test downloads nothing
    rng = stream("paper")
    make_scan(sweep(instance("hat", rng), 13, rng), 13, "hat", tmp_path / "scan")
    update = with_scans(ObjectModel({}, ""), [tmp_path / "scan"])
    data = update.untrained
    network = train(data, 120, tmp_path / "checkpoint", "paper", batch=2)
    save_object_model(replace(update.model, networks=[network]), tmp_path / "model")
    accuracy = held_out_accuracy(load_object_model(tmp_path / "model"), data)["hat"]
    print(accuracy)
    assert accuracy.overlap > 0.5 and np.less(accuracy.miss, 0.03)
