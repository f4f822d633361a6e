"""The estimate of a picture's noise and blur, and the searches that follow it."""

import cv2
import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.processor.heliostat.observe import is_night
from skymetrology.processor.heliostat.reflexes import find_reflexes
from skymetrology.processor.picture_quality import GOOD_PICTURE, PictureQuality, noise_level
from skymetrology.processor.trough_shape.tube import STEP_PX, _bar_centres

RED_GREEN_BLUE = np.eye(3)[::-1]
BLUE_SKY = (150, 110, 85)


def with_noise(image, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, image.shape)
    return np.rint(image + noise).clip(0, 255).astype(np.uint8)


def stripes(blur_px):
    """Return a grey picture of stripes 40 px wide, with this blur."""
    profile = np.where(np.arange(400) // 40 % 2, 180.0, 60.0)
    return cv2.GaussianBlur(np.tile(profile[:, None], (300, 1, 3)), (0, 0), blur_px)


def spot(colour, sky=BLUE_SKY, blur_px=0.6):
    """Return a picture of the sky with a disc 4 px wide at (40, 30), blurred in linear light."""
    image = np.full((60, 80, 3), sky, np.uint8)
    cv2.circle(image, (40, 30), 2, colour, -1)
    light = cv2.GaussianBlur(SRGB_TO_LINEAR[image], (0, 0), blur_px)
    return np.rint(np.interp(light, SRGB_TO_LINEAR, np.arange(256))).astype(np.uint8)


@pytest.mark.parametrize("sigma", [1.0, 3.0, 8.0])
def test_the_noise_is_measured_in_spite_of_edges(sigma):
    assert noise_level(with_noise(stripes(0.7), sigma)) == approx(sigma, rel=0.15)


def test_thresholds_stay_in_a_good_picture_and_grow_in_a_poor_one():
    good = PictureQuality.of(with_noise(stripes(0.6), 1.0))
    assert (good.noise_factor, good.blur_factor) == (1.0, 1.0)
    assert PictureQuality.of(with_noise(stripes(0.6), 6.0)).noise_factor == approx(3, rel=0.15)
    assert PictureQuality.of(with_noise(stripes(2.0), 0.5)).blur_factor == approx(2, rel=0.2)


def test_a_picture_without_edges_counts_as_sharp():
    assert PictureQuality.of(np.full((90, 120, 3), 128, np.uint8)).blur_factor == 1.0


def test_a_reflex_that_blur_has_dimmed_is_still_found():
    image = spot((150, 110, 190), blur_px=2.5)
    assert not len(find_reflexes(image, RED_GREEN_BLUE, 4.0, False, None, contrast=60))
    blurred = PictureQuality(blur_px=2.5)
    (found,) = find_reflexes(image, RED_GREEN_BLUE, 4.0, False, None, blurred, contrast=60)
    assert found["led"] == 0
    assert found["pixel"] == approx([40, 30], abs=0.1)


def test_noise_is_not_taken_for_reflexes():
    image = with_noise(np.full((200, 200, 3), BLUE_SKY), 20.0)
    assert len(find_reflexes(image, RED_GREEN_BLUE, 4.0, False, None, GOOD_PICTURE))
    quality = PictureQuality.of(image)
    assert not len(find_reflexes(image, RED_GREEN_BLUE, 4.0, False, None, quality=quality))


def test_a_noisy_night_is_told_from_a_dull_day():
    noisy = with_noise(np.full((200, 200, 3), 30), 8.0)
    quiet = with_noise(np.full((200, 200, 3), 30), 1.0)
    assert is_night(noisy, PictureQuality.of(noisy), night_level=20)
    assert not is_night(quiet, PictureQuality.of(quiet), night_level=20)


def test_a_blurred_tube_is_found_at_its_place():
    radius_px, blur_px, centre_px = 2.5, 2.5, 0.7
    places = np.arange(-80, 81) * STEP_PX - centre_px
    covered = ndtr((places + radius_px) / blur_px) - ndtr((places - radius_px) / blur_px)
    profiles = (0.4 - 0.3 * covered[None]).astype(np.float32)
    as_if_sharp, _ = _bar_centres(profiles, radius_px / STEP_PX, GOOD_PICTURE)
    centres, _ = _bar_centres(profiles, radius_px / STEP_PX, PictureQuality(blur_px=blur_px))
    assert np.isnan(as_if_sharp).all()
    assert (centres - 80) * STEP_PX == approx([centre_px], abs=0.05)


def test_a_white_spot_before_a_bright_blue_sky_is_no_red_reflex():
    bright_sky = (215, 160, 120)
    assert not len(find_reflexes(spot((255, 255, 255), bright_sky), RED_GREEN_BLUE, 4, False, None))
    (red,) = find_reflexes(spot((60, 60, 255), bright_sky), RED_GREEN_BLUE, 4, False, None)
    assert red["led"] == 0
