import numpy as np
import pytest
import scipy.ndimage
import scipy.special

from invjax import problems

S = (np.arange(400) + 0.5) / 400


def phillips(s):
    s = np.abs(12 * s - 6)
    return (6 - s) * (1 + np.cos(np.pi * s / 3) / 2) + 9 / (2 * np.pi) * np.sin(np.pi * s / 3)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("phillips", phillips(S)),
        ("baart", 2 * np.sinh(S * np.pi / 2) / (S * np.pi / 2)),
        ("deriv2", (S**3 - S) / 6),
        ("foxgood", ((1 + S**2) ** 1.5 - S**3) / 3),
        ("blur_1d", scipy.special.ndtr((S - 0.3) / 0.03) - scipy.special.ndtr((S - 0.7) / 0.03)),
    ],
)
def test_the_data_are_the_integral(name, exact):
    np.testing.assert_allclose(
        getattr(problems, name)(400).y, exact, atol=1e-4 * np.abs(exact).max()
    )


def test_the_blurred_image_and_its_noise():
    problem = problems.blur_2d(48, width=1.5)
    expected = scipy.ndimage.gaussian_filter(np.asarray(problem.x), 1.5, mode="constant")
    np.testing.assert_allclose(problem.y, expected, atol=1e-12)
    level = np.linalg.norm(problem.noisy(0.1) - expected) / np.linalg.norm(expected)
    assert level == pytest.approx(0.1, rel=0.05)
    assert problem.error(1.5 * problem.x) == pytest.approx(0.5)
