"""The extractors that need no download tell better samples from worse ones."""

import numpy as np
import pytest
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from torch.testing import assert_close

from fogda_torch.metrics._efficientnet import published_network
from fogda_torch.metrics._extractors import pretrained
from fogda_torch.metrics._scorer import Scorer
from scripts.experiments.score_ranking import ranking

# Kinds of damage, each mild and then severe.
NOISE = ("noise 40", "noise 160")
BLUR = ("blur 1", "blur 3")
LOST_CLASSES = ("5 classes", "1 class")
MILITARY_UNIFORM = 652  # among ImageNet's classes


def assert_ordered(scores, metric, *damages):
    for mild, severe in damages:
        assert scores["held-out"][metric] < scores[mild][metric] < scores[severe][metric]


def test_the_proxy_orders_noise_blur_and_lost_classes():
    assert_ordered(ranking("proxy", seen=500, count=150), "proxy_fd", NOISE, BLUR, LOST_CLASSES)


def test_the_proxy_without_labels_orders_noise():
    assert_ordered(ranking("proxy without labels", seen=500, count=150), "proxy_fd", NOISE)


def test_efficientnet_orders_noise_blur_and_lost_classes():
    scores = ranking("efficientnet", seen=120, count=120, titles=["held-out", *NOISE, *BLUR, *LOST_CLASSES])
    assert_ordered(scores, "efficientnet_fd", NOISE, BLUR, LOST_CLASSES)
    whole = scores["held-out"]
    half = scores["5 classes"]
    assert half["efficientnet_recall"] < whole["efficientnet_recall"] - 0.1
    assert half["efficientnet_precision"] > whole["efficientnet_precision"] - 0.1
    assert half["efficientnet_kid"] > whole["efficientnet_kid"]


def test_efficientnet_gets_images_as_it_was_trained_on_them():
    """Its first batch norm remembers the statistics of the training images, which a photo comes close to."""
    extractor = pretrained("efficientnet")
    network = extractor.network = published_network()
    stem_outputs = []
    network._conv_stem.register_forward_hook(lambda _, __, output: stem_outputs.append(output))
    photo = np.array(Image.open(get_sample_data("grace_hopper.jpg")))

    logits = network._fc(extractor(torch.from_numpy(photo).permute(2, 0, 1)[None]))
    assert logits.argmax().item() == MILITARY_UNIFORM
    variance_ratios = stem_outputs[0].var((0, 2, 3)) / network._bn0.running_var
    assert 0.4 < variance_ratios.median() < 2.5


@pytest.mark.parametrize("side", [32, 64])
def test_efficientnet_gives_the_features_of_the_published_network(side):
    images = torch.randint(256, (3, 3, side, side), dtype=torch.uint8)
    extractor = pretrained("efficientnet")
    found = extractor(images)
    extractor.network = published_network()
    assert_close(found, extractor(images), atol=1e-4, rtol=0)


def test_efficientnet_keeps_the_fingerprint_that_stored_runs_have():
    scorer = Scorer("efficientnet", pretrained("efficientnet"), torch.device("cpu"), batch_size=4)
    scorer.compare_with(torch.zeros(2, 3, 32, 32, dtype=torch.uint8), use_cache=False)
    assert scorer.identity(samples=20)["extractor"] == "f3ac2f1bdd7c852d"
