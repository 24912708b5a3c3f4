"""Checks, on import, that the installed Sionna and Keras both run on TensorFlow."""

import os

import sionna

_version = getattr(sionna, "__version__", "of unknown version")
if not _version.startswith("1.") or int(_version.split(".")[1]) < 2:
    raise ImportError(
        f"sionna_afdm needs Sionna 1.2, which runs on TensorFlow, but Sionna {_version} is "
        "installed (Sionna 2 is PyTorch only, and both packages share their files). Run: "
        'pip uninstall sionna sionna-no-rt && pip install "sionna-no-rt>=1.2,<2"'
    )
if os.environ.get("KERAS_BACKEND", "tensorflow") != "tensorflow":
    raise ImportError(
        f"sionna_afdm needs Keras on TensorFlow, but KERAS_BACKEND is "
        f"{os.environ['KERAS_BACKEND']!r}. Set KERAS_BACKEND=tensorflow."
    )
