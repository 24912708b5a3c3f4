"""Labels appear in a plot as they were typed."""

import io
import re

import matplotlib.pyplot as plt
import pytest

import sionna_afdm as afdm
from sionna_afdm.simulation.curves import finish, legend_text


@pytest.mark.parametrize("is_below", [False, True])
def test_a_legend_shows_labels_as_typed_and_typesets_tex(is_below):
    labels, picture = ["_a", "$5 or $6", "$5-$6", "=1", r"$\frac$"], io.StringIO()
    ax = plt.figure().gca()
    for label in [*labels, r"$\nu$ = 1"]:
        ax.plot([0], label=legend_text(label))
    finish(ax)
    if is_below:
        afdm.plots.legend_below(ax)
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert re.findall(r">([^<>\n]+)</text>", picture.getvalue())[-5:] == labels
    assert "ν" in picture.getvalue()
