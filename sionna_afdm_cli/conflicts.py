"""Refuses flags that contradict each other, before the library is loaded.

Each error names the flags and a fix. The library checks the values and the sizes of a link.
"""

from argparse import Namespace

from sionna_afdm_cli import parts, points
from sionna_afdm_cli.parts import RECEIVERS

#: The smallest value of each flag that no link is built with.
_SMALLEST = {"max_mc_iter": 1, "target_block_errors": 1, "seed": 0}


def _check_run(args: Namespace) -> None:
    for name, least in _SMALLEST.items():
        flag, value = parts.flag_of(name), getattr(args, name)
        if value < least:
            raise ValueError(f"{flag} is {value}, which is too small. Use {flag} {least} or more.")
    flag, count = parts.flag_of(parts.axis(args)), len(getattr(args, parts.axis(args)))
    if count > points.MOST_POINTS:
        raise ValueError(
            f"{flag} has {count:,} points, and the limit is {points.MOST_POINTS:,}. "
            f"Use {flag} 0:2:20, for example."
        )


def _check_harq(args: Namespace) -> None:
    if args.code_rate is None:
        raise ValueError(
            "--rv retransmits codewords, so it needs a code. Add --code-rate 1/2, for example."
        )
    if args.theory:
        raise ValueError(
            "with a code, --theory gives the outage probability. That is for one transmission, "
            "and does not cover --rv. Drop --theory."
        )


def _check_rare(args: Namespace) -> None:
    if args.rv:
        raise ValueError(
            "--rare does not work with --rv, because retransmissions draw their own channels. "
            "Drop --rare."
        )
    if args.metric == "spectral_efficiency":
        raise ValueError("rare errors do not change --metric spectral-efficiency. Drop --rare.")


def _check_satellite(args: Namespace) -> None:
    if args.altitude is None or args.elevation is None:
        missing = "--altitude 600km" if args.altitude is None else "--elevation 50"
        raise ValueError(f"--altitude and --elevation belong together. Add {missing}, for example.")
    if args.carrier_frequency is None:
        raise ValueError(
            "the satellite's Doppler shift depends on the carrier frequency. Add "
            "--carrier-frequency 2GHz, for example."
        )
    if not args.profile.startswith("NTN"):
        raise ValueError(
            f"--altitude works only with the NTN profiles, not with {args.profile}. Use --profile "
            "ntn-tdl-a, or another NTN profile up to ntn-tdl-d."
        )


def _check_channel_flags(args: Namespace) -> None:
    if args.altitude is not None or args.elevation is not None:
        _check_satellite(args)
    elif (args.speed is None) != (args.carrier_frequency is None):
        missing = "--speed 120km/h" if args.speed is None else "--carrier-frequency 3.5GHz"
        raise ValueError(
            f"--speed and --carrier-frequency belong together. Give both. Add {missing}, "
            "for example."
        )
    if args.speed is not None and args.max_doppler is not None:
        raise ValueError(
            "--speed sets the Doppler shift, so --max-doppler cannot set it too. Drop "
            "--max-doppler."
        )
    is_scalable = "TDL" in args.profile and not args.profile[-1].isdigit()
    if is_scalable and args.delay_spread is None:
        raise ValueError(
            f"--profile {args.profile} needs a delay spread, which scales its delays. Add "
            "--delay-spread 300ns, for example."
        )
    if not is_scalable and args.delay_spread is not None:
        raise ValueError(
            f"--profile {args.profile} has fixed delays. Drop --delay-spread, or choose one of "
            "TDL-A to TDL-E."
        )


def _check_receiver_flags(args: Namespace) -> None:
    takes = [RECEIVERS[name].takes for name in args.equalizer]
    tx, rx = parts.antennas(args)
    if args.num_iter is not None and not any("iterations" in x for x in takes):
        raise ValueError(
            "--num-iter needs a receiver that iterates. Use --equalizer mrc-td, ep or mp."
        )
    if args.no_tail and not all("tail" in x for x in takes):
        raise ValueError(
            "--receiver one-tap and mp always use the tail, which is the samples that arrive "
            "during the zero padding. Drop --no-tail."
        )
    if "one-tap" in args.equalizer and "ofdm" not in args.waveform:
        raise ValueError("--receiver one-tap serves only OFDM. Use --waveform ofdm.")
    if args.equalizer == ["one-tap"] and "waveform" in args.given and args.waveform != ["ofdm"]:
        raise ValueError(
            "--receiver one-tap serves only OFDM, so the other waveforms would get no curve. Use "
            "--waveform ofdm, or --receiver one-tap mmse."
        )
    if args.no_tail and "zp" not in args.guard:
        raise ValueError("only zero padding has a tail, and no curve has it. Drop --no-tail.")
    if "one-tap" in args.equalizer and tx > 1:
        raise ValueError(
            f"--receiver one-tap cannot separate {tx} transmit antennas. Use --antennas 1x{rx}, "
            "or --receiver mmse."
        )
    if "zf" in args.equalizer and tx > rx:
        raise ValueError(
            f"--receiver zf needs a receive antenna for each transmit antenna. Use --antennas "
            f"{tx}x{tx}, or --receiver mmse."
        )


def _check_pilot_flags(args: Namespace) -> None:
    if args.pilot_share is not None and args.pilots != "superimposed":
        raise ValueError(
            "--pilot-share applies only to pilots that are added to the data. Use --pilots "
            "superimposed."
        )
    if args.pilots is not None and not parts.has_pilots(args):
        fix = "Use --csi refined" if args.pilots == "superimposed" else "Drop --pilots"
        raise ValueError(f"with --csi perfect, a frame has no pilots. {fix}.")
    unsuited = [name for name in args.waveform if name not in ("afdm", "ofdm", "otfs")]
    if parts.has_embedded_pilots(args) and unsuited:
        raise ValueError(
            f"--waveform {unsuited[0]} has no pilots to estimate the channel from, unless they "
            "are superimposed. Use --csi perfect, or --pilots superimposed with --csi refined, "
            "or --waveform afdm, ofdm or otfs."
        )


def _check_index_flags(args: Namespace) -> None:
    if args.index_modulation is None:
        if args.spread_groups:
            raise ValueError(
                "--spread-groups needs groups. Add --index-modulation 4 1, for example."
            )
        return
    if unsuited := [name for name in args.equalizer if name in ("k-best", "mp")]:
        raise ValueError(
            f"--receiver {unsuited[0]} detects each symbol on its own, but --index-modulation "
            "ties a group together: its symbols must be detected jointly. Use --receiver ep."
        )
    if args.theory and args.code_rate is None:
        raise ValueError(
            "the analysis of the BER does not cover --index-modulation. Drop --theory."
        )


def _check_result_flags(args: Namespace) -> None:
    if args.esno_db is not None and args.ebno_db is not None:
        raise ValueError("--esno-db and --ebno-db both set the points. Drop --ebno-db.")
    if args.theory and args.metric != ("ber" if args.code_rate is None else "bler"):
        raise ValueError(
            "--theory gives only the BLER with a code, and only the BER without a code. Drop "
            "--metric."
        )
    if args.theory and args.code_rate and parts.has_pilots(args):
        raise ValueError(
            "with a code, --theory gives the outage probability, which covers only frames "
            "without pilots. Drop --theory."
        )
    curves = parts.combinations(args)
    if args.label and not len(set(args.label)) == len(args.label) == len(curves):
        raise ValueError(
            f"--label needs {len(curves)} different names, one for each of these curves: "
            f"{'; '.join(curves)}."
        )


def check(args: Namespace) -> None:
    """Refuse flags that contradict each other."""
    _check_run(args)
    _check_channel_flags(args)
    _check_receiver_flags(args)
    _check_pilot_flags(args)
    _check_index_flags(args)
    _check_result_flags(args)
    if args.rv:
        _check_harq(args)
    if args.rare:
        _check_rare(args)
