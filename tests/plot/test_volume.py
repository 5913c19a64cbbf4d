import numpy as np
import pytest
from matplotlib.figure import Figure

import invjax as ij


def test_the_three_cuts_meet_at_the_voxel_and_share_their_colours(rng):
    x = rng.random((4, 5, 6))
    figure = ij.plot.volume(x, through=(1, 2, 3), ax=Figure())
    images = [panel.images[0] for panel in figure.axes[:3]]
    for image, cut in zip(images, (x[1], x[:, 2], x[:, :, 3]), strict=True):
        np.testing.assert_array_equal(image.get_array(), cut)
    assert len({image.get_clim() for image in images}) == 1
    assert [panel.get_xlabel() for panel in figure.axes[:3]] == ["column", "column", "row"]


@pytest.mark.parametrize(
    ("shape", "through", "message"), [((4, 4), None, "axes"), ((4, 4, 4), (0, 4, 0), "through")]
)
def test_bad_input_is_named(shape, through, message):
    with pytest.raises(ValueError, match=message):
        ij.plot.volume(np.ones(shape), through=through)
