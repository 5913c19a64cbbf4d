import json

import nibabel
import numpy as np
import pytest

AFFINE = np.array([[0, -2.0, 0, 30], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])


@pytest.fixture
def put(tmp_path):
    """Writes text, JSON or an image, and returns its path."""

    def put(name, content):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, np.ndarray):
            nibabel.Nifti1Image(content, AFFINE).to_filename(path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        return path

    return put
