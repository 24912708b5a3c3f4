"""Each released name, argument, attribute and flag still exists, and means the same call."""

import functools
import inspect
import json
import re

import pytest
from support import AWGN, TESTS, measure, small

import sionna_afdm as afdm
from sionna_afdm import cli

RELEASES = [
    pytest.param(json.loads(path.read_text()), id=path.stem)
    for path in sorted(TESTS.glob("stored/interface_*.json"))
]

#: Defaults that choose a value. It is the released one wherever a batch is under 4 GB.
NOW_CHOSEN = {"sweep": ["batch_size=1024 became 'batch_size=None'"]}
#: Those of message passing, which left it an error floor that its paper does not have.
CORRECTED = (
    "num_iter=20, *:num_neighbors=32, *:damping=0.4",
    "num_iter=200, *:num_neighbors=256, *:damping=0.8",
)


def described(function):
    """A parameter a string. Keyword-only ones start with ``*:``."""
    marks = {"KEYWORD_ONLY": "*:", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "*"}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(old, new):
    """The ways in which a call that fitted the parameters ``old`` may not fit ``new``."""
    positional = [[p for p in each if not p.startswith("*")] for each in (old, new)]
    found = []
    for before, now in zip(positional[0], positional[1] + [""] * len(old), strict=False):
        if before not in (now, now.split("=")[0]):
            found.append(f"{before} became {now!r}")
    named = {p.removeprefix("*:") for p in new}
    named |= {p.split("=")[0] for p in named}
    found += [f"{p} is gone" for p in old if p[0] == "*" and p.removeprefix("*:") not in named]
    required = [p for p in new if "=" not in p and (p[0] != "*" or p.startswith("*:"))]
    return found + [f"{p} is now required" for p in required if p not in old]


@pytest.mark.parametrize(
    ("new", "count"),
    [("a, b=1, d=0, *:c=2", 0), ("b=1, a, *:c=2", 2), ("a, b=2, *:c=2", 1), ("a, b=1, *:d", 2)],
)
def test_the_comparison_sees_breaks(new, count):
    assert len(breaks(["a", "b=1", "*:c=2"], new.split(", "))) == count


@pytest.mark.parametrize("release", RELEASES)
def test_signatures(release):
    found = {}
    for name, old in release["signatures"].items():
        member = functools.reduce(getattr, name.split("."), afdm)
        if old:
            function = member.__init__ if inspect.isclass(member) else member
            found[name] = breaks(
                re.split(r", (?=[a-z*])", old.replace(*CORRECTED)), described(function)
            )
        assert name.split(".")[0] in afdm.__all__
    assert {name: x for name, x in found.items() if x} == (
        NOW_CHOSEN if "batch_size=1024" in release["signatures"]["sweep"] else {}
    )


def examples():
    frame, paths = small("cpp", afdm.AFDM(64, max_doppler=1, doppler_margin=1))
    pilots = afdm.EmbeddedPilots(3, 1.0)
    link = afdm.Link(small("cpp", frame.waveform, pilots=pilots)[0], paths, csi="refined")
    tiny = afdm.Frame(afdm.OFDM(2), "zp", 0)
    equalizers = afdm.MRCTDEqualizer, afdm.EPEqualizer, afdm.DenseMMSEEqualizer
    return [
        *(link, link.channel, link.estimator, link.equalizer, link.mapper, link.demapper),
        *(link.modulator, link.guard, frame, frame.waveform, pilots, paths, AWGN, tiny.waveform),
        *(afdm.OTFS(2, 2), afdm.OCDM(4), afdm.MLDetector(tiny, 2)),
        *(kind(frame) for kind in equalizers),
        measure(afdm.Link(tiny, AWGN), [0], 4, 4),
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_attributes(release):
    objects = {type(x).__name__: x for x in examples()}
    attributes = release["attributes"].items()
    names = [(kind, name) for kind, listed in attributes for name in listed.split()]
    assert [(kind, name) for kind, name in names if not hasattr(objects[kind], name)] == []


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release, capsys):
    with pytest.raises(SystemExit):
        cli.main(["--help"])
    shown = capsys.readouterr().out.replace(",", " ").split()
    assert [flag for flag in release["flags"].split() if flag not in shown] == []
