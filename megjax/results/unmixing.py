"""The weights that turn a recording's channels into the sources' waveforms.

With whitener W and the sources' fields as the columns of L, the weights are (W L)⁺ W: generalised least
squares, which passes each source with a gain of 1 and the others with 0. Whatever was done to a recording and
not to the tracked one (a bad channel, a projector, another reference) added an unknown amount of a known
pattern. So these patterns are projected out of W, which is the same as fitting their amounts too.

The size of a source's potentials is in doubt, which counts as more noise. So with both kinds of sensor, MEG
sets the size of what it sees. With one kind that changes nothing.
"""

import numbers
from collections.abc import Sequence
from typing import Literal, NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float, Int
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from megjax.feedback.checks import is_number, refusal
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import locate, projection_rows
from megjax.forward.moments import passing
from megjax.results.fields import Fields, is_judged
from megjax.results.sources import Source, at_peaks, find_sources, has_waveform, lead_fields, unit_vectors

NEGLIGIBLE = 1e-4  # of a pattern or a singular value. Files keep projectors to about seven digits.
ALIKE = 0.9  # correlation with the others' fields, at which noise and model error are 2.3 times as large
FAINT = 0.3  # of a source's whitened field: what must be left of it for a waveform worth having
POTENTIALS_DOUBT = 0.4  # of their size, which the skull sets: nobody knows it to within a factor of 1.5
FARTHEST_MOVE = 0.002  # m. It changes a shallow source's field by about a tenth.
OTHER_SENSORS = 0.005  # m between a channel's places in two recordings, in the median
ALIGN = (
    "Bring it to the tracked position with mne.preprocessing.maxwell_filter(raw, "
    "destination=track.info['dev_head_t']), or track this recording itself."
)

Choice = Literal["firm", "all"] | int | Sequence[int]


class Unmixing(NamedTuple):
    """Some rows of `DipoleTrack.sources`, and how to read them off a recording."""

    numbers: list[int]
    picks: Int[np.ndarray, " channels"]
    """The recording's channels that are used."""
    weights: Float[np.ndarray, "sources channels"]
    sd: Float[np.ndarray, " sources"]
    """A·m: the waveforms' noise, for data as noisy as those that were tracked."""


def unmix(track: Fields, info: mne.Info, remarks: Remarks, choice: Choice = "firm") -> Unmixing:
    """The weights for a recording with this `info`. The firm and named sources are always solved for too."""
    sources, chosen = _solved_sources(track, choice, remarks)
    pos = track.pos[at_peaks(sources.values())].astype(float)
    picks, usable = _match_channels(track.info, info)
    _check_placement(track.info, info, picks, usable, pos, remarks)
    whitener = _without(track.whitener.astype(float), _unknown_patterns(track.info, info, usable))[:, usable]
    if len(sources) >= len(whitener):
        raise InputError(
            f"{len(whitener)} independent channels cannot separate {len(sources)} sources. Give a "
            "recording with more good channels, or read a shorter window of the track, with tmin and tmax."
        )
    solved = list(sources.values())
    fields = _fields(track, solved, main_directions(track, solved))
    seen = whitener @ fields[usable]
    sizes = np.linalg.norm(seen, axis=0)
    names = [f"S{number}" for number in sources]
    _check_visible(names, sizes / np.linalg.norm(track.whitener @ fields, axis=0), remarks)
    _check_apart(names, seen / sizes, remarks)
    peaks = np.linalg.norm(track.moment[at_peaks(sources.values())], axis=1)
    potentials = (fields * _is_eeg(track.info)[:, None])[usable]
    discount = _discounting(whitener @ potentials * POTENTIALS_DOUBT * peaks)
    inverse = np.linalg.pinv(discount @ seen / sizes, rtol=NEGLIGIBLE) @ discount / sizes[:, None]
    inverse = inverse[[list(sources).index(number) for number in chosen]]
    return Unmixing(
        numbers=chosen, picks=picks[usable], weights=inverse @ whitener, sd=np.linalg.norm(inverse, axis=1)
    )


def unmix_each(
    track: Fields, sources: list[Source], directions: Float[np.ndarray, "sources 3"]
) -> tuple[Float[np.ndarray, "sources channels"], Float[np.ndarray, " sources"]]:
    """The weights for the track's own signals, and the waveforms' noise in A·m. It must keep these fields.

    Rows that are alternatives cannot be solved together. So each is passed with a gain of 1, and the others
    count as noise, by their size and probability.
    """
    seen, peaks = track.whitener @ _fields(track, sources, directions), at_peaks(sources)
    powers = np.square(track.moment[peaks].astype(float)).sum(axis=1) * np.fmin(track.p_source[peaks], 1)
    filters = passing(seen, powers)
    return filters @ track.whitener, np.linalg.norm(filters, axis=1)


def _solved_sources(track: Fields, choice: Choice, remarks: Remarks) -> tuple[dict[int, Source], list[int]]:
    """The sources to solve for, by their numbers, and the numbers of those that were asked for."""
    if not is_judged(track):
        raise InputError(
            "This result is from an earlier megjax (format 1), which kept neither firm sources nor their "
            "fields, so it gives no waveforms. Track the recording again."
        )
    rows = dict(enumerate(find_sources(track), 1))
    usual = [number for number, source in rows.items() if has_waveform(track, source)]
    chosen = (
        {"firm": usual, "all": list(rows)}.get(choice) if isinstance(choice, str) else _numbers(choice, rows)
    )
    if chosen is None:
        raise refusal(
            "sources", f"'firm', 'all' or numbers of the {len(rows)} rows of track.sources()", choice
        )
    if not chosen:
        others = " Or ask for the others, with sources='all'." * bool(rows)
        raise InputError(
            "This track has no firm source, so there are no waveforms. Track an average of more trials, or a "
            f"window that holds the response.{others}"
        )
    kept = set(track.field_sources.tolist())
    if lacking := [number for number in chosen if rows[number].identity not in kept]:
        text = (
            f"This track lacks the field of {listed([f'S{number}' for number in lacking])}, and so the "
            "waveform. Track the recording again with method='smc', which keeps every row's."
        )
        if not isinstance(choice, str) or lacking == chosen or any(rows[number].firm for number in lacking):
            raise InputError(text)
        remarks.warn(text)
    solved = {number: rows[number] for number in sorted({*usual, *chosen}) if rows[number].identity in kept}
    return solved, [number for number in chosen if number in solved]


def _numbers(choice: Choice, rows: dict[int, Source]) -> list[int] | None:
    """None unless the choice is one or more of these rows."""
    given = np.atleast_1d(np.asarray(choice, object)).tolist()
    if given and all(is_number(number, numbers.Integral) and number in rows for number in given):
        return list(dict.fromkeys(map(int, given)))
    return None


def _fields(
    track: Fields, sources: list[Source], directions: Float[np.ndarray, "sources 3"]
) -> Float[np.ndarray, "channels sources"]:
    kept = lead_fields(track)
    return np.einsum("sk,skc->cs", directions, [kept[source.identity] for source in sources], dtype=float)


def main_directions(track: Fields, sources: list[Source]) -> Float[np.ndarray, "sources 3"]:
    """The fixed direction that explains most of each source's whitened field, on the side of its peak."""
    directions, kept = np.zeros((len(sources), 3)), lead_fields(track)
    for direction, source in zip(directions, sources, strict=True):
        moments = track.moment[source.samples, source.columns].astype(float)
        seen = track.whitener.astype(float) @ kept[source.identity].T
        _, sizes, turn = np.linalg.svd(seen, full_matrices=False)
        waveform = np.linalg.svd(moments @ turn.T * sizes, full_matrices=False)[0][:, 0]
        direction[:] = unit_vectors(waveform @ moments)
        direction *= -1 if direction @ track.moment[source.peak, source.column] < 0 else 1
    return directions


def _match_channels(
    tracked: mne.Info, info: mne.Info
) -> tuple[Int[np.ndarray, " tracked"], Bool[np.ndarray, " tracked"]]:
    """Where each tracked channel is in the recording, and whether it is there and good."""
    picks = np.array([-1 if index is None else index for index in locate(tracked.ch_names, info.ch_names)])
    same_kind = np.array(info.get_channel_types())[picks] == np.array(tracked.get_channel_types())
    usable = (picks >= 0) & same_kind & ~np.isin(info.ch_names, info["bads"])[picks]
    if not usable.any():
        raise InputError(
            f"The recording has none of the track's channels ({listed(tracked.ch_names, 3)}) as good "
            "channels. Give a recording of the same session."
        )
    return picks, usable


def _check_placement(
    tracked: mne.Info,
    info: mne.Info,
    picks: Int[np.ndarray, " tracked"],
    usable: Bool[np.ndarray, " tracked"],
    pos: Float[np.ndarray, "sources 3"],
    remarks: Remarks,
) -> None:
    """The fields hold only for the sensors, and the place of the head among them, that were tracked."""
    then = np.array([channel["loc"][:3] for channel in tracked["chs"]])
    now = np.array([channel["loc"][:3] for channel in info["chs"]])[picks]
    is_meg = np.array([channel["kind"] == FIFF.FIFFV_MEG_CH for channel in tracked["chs"]])
    placed = usable & np.isfinite(now).all(axis=1) & now.any(axis=1)
    for kind, among in ("MEG sensors", placed & is_meg), ("electrodes", placed & ~is_meg):
        if among.any() and (gap := np.median(np.linalg.norm(now - then, axis=1)[among])) > OTHER_SENSORS:
            raise InputError(
                f"The recording's {kind} are {1e3 * gap:.0f} mm from those that were tracked. Give a "
                "recording of the same session, or track this one itself."
            )
    if not (usable & is_meg).any():
        return
    if (grade := tracked.compensation_grade or 0) != (info.compensation_grade or 0):
        raise InputError(
            "The recording has another compensation grade than the one that was tracked. Match them with "
            f"apply_gradient_compensation({grade})."
        )
    if tracked["dev_head_t"] is None or np.array_equal(tracked["dev_head_t"]["trans"], np.eye(4)):
        return  # The track is in the device's frame.
    if info["dev_head_t"] is None:
        remarks.warn("The recording has no head position, so the waveforms assume the one that was tracked.")
        return
    places = [apply_trans(np.linalg.inv(one["dev_head_t"]["trans"]), pos) for one in (tracked, info)]
    if (move := np.linalg.norm(places[0] - places[1], axis=1).max()) > FARTHEST_MOVE:
        raise InputError(
            f"The recording has another head position: a source lies {1e3 * move:.1f} mm from where it was "
            f"in the helmet. {ALIGN}"
        )


def _is_eeg(info: mne.Info) -> Bool[np.ndarray, " channels"]:
    return np.array(info.get_channel_types()) == "eeg"


def _discounting(errors: Float[np.ndarray, "rank patterns"]) -> Float[np.ndarray, "rank rank"]:
    """Whitens unit noise to which each of these patterns adds with a variance of 1."""
    basis, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    return np.eye(len(errors)) - basis * (1 - 1 / np.hypot(1, sizes)) @ basis.T


def _unknown_patterns(
    tracked: mne.Info, info: mne.Info, usable: Bool[np.ndarray, " tracked"]
) -> Float[np.ndarray, "patterns tracked"]:
    """Each lost channel, the EEG's reference, and the recording's projectors, active or not."""
    patterns = [np.eye(len(usable))[~usable], _is_eeg(tracked)[None]]
    patterns += [projection_rows(proj, tracked.ch_names) * usable for proj in info["projs"]]
    return np.concatenate(patterns, dtype=float)


def _without(
    whitener: Float[np.ndarray, "rank channels"], patterns: Float[np.ndarray, "patterns channels"]
) -> Float[np.ndarray, "fewer channels"]:
    """The whitener that is blind to these patterns too."""
    # Each is measured against its size if no channels cancelled, which tells one that is already removed.
    sizes = np.linalg.norm(patterns * np.linalg.norm(whitener, axis=0), axis=1)
    if not sizes.any():
        return whitener
    basis, singular, _ = np.linalg.svd(whitener @ patterns[sizes > 0].T / sizes[sizes > 0])
    return basis[:, np.sum(singular > NEGLIGIBLE) :].T @ whitener


def _check_visible(names: list[str], left: Float[np.ndarray, " sources"], remarks: Remarks) -> None:
    if hidden := [name for name, share in zip(names, left, strict=True) if not share > NEGLIGIBLE]:
        raise InputError(
            f"The recording's projectors and good channels leave nothing of the field of {listed(hidden)}. "
            "Give it with the channels and projectors that were tracked."
        )
    if faint := [name for name, share in zip(names, left, strict=True) if share < FAINT]:
        remarks.warn(
            f"The recording's projectors and good channels leave under {FAINT:.0%} of the field of "
            f"{listed(faint)}, so the waveform is noisy and its size unsure."
        )


def _check_apart(names: list[str], fields: Float[np.ndarray, "rank sources"], remarks: Remarks) -> None:
    """Warn of each source whose field, of unit length, the others can nearly make up."""
    overlaps = fields.T @ fields
    inflation = np.diag(np.linalg.inv(overlaps + NEGLIGIBLE**2 * np.eye(len(names))))
    closest = np.abs(overlaps - np.eye(len(names))).argmax(axis=1)
    pairs = {tuple(sorted((i, closest[i]))) for i in np.flatnonzero(inflation > 1 / (1 - ALIKE**2))}
    if pairs:
        alike = listed([f"{names[first]} and {names[second]}" for first, second in sorted(pairs)])
        remarks.warn(
            f"The sensors can hardly tell {alike} apart, so these waveforms are noisy and may leak into each "
            "other. Do not read their difference, or their coupling, as the brain's."
        )
