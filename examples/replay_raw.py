"""Replay a raw file at its true speed, and track one dipole through it live."""

import argparse
import time

import mne
import numpy as np

import megjax

BLOCK, SHOWN_EVERY = 0.01, 0.25  # s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", help="a raw file that MNE reads")
    parser.add_argument("--noise", help="an earlier raw file of noise alone")
    parser.add_argument("--cov", help="a noise covariance")
    parser.add_argument("--origin-mm", type=float, nargs=3, default=(0, 0, 40), metavar=("X", "Y", "Z"))
    args = parser.parse_args()

    raw = mne.io.read_raw(args.raw, preload=True, verbose="error")
    sphere = mne.make_sphere_model(np.array(args.origin_mm) / 1000, None, verbose="error")
    tracker = megjax.OnlineTracker(raw.info, args.cov, sphere, n_dipoles=1, noise=args.noise)
    data, sfreq = raw.get_data(), raw.info["sfreq"]
    size, next_shown, began = max(round(BLOCK * sfreq), 1), 0.0, time.perf_counter()
    for start in range(0, raw.n_times, size):
        arrival = began + (start + size) / sfreq
        time.sleep(max(arrival - time.perf_counter(), 0))
        part = tracker.update(data[:, start : start + size])
        if len(part.times) and part.times[-1] >= next_shown:
            next_shown = part.times[-1] + SHOWN_EVERY
            x, y, z = 1000 * part.pos[-1, 0]
            delay = 1000 * (time.perf_counter() - arrival)
            print(f"{part.times[-1]:7.3f} s: {x:6.1f} {y:6.1f} {z:6.1f} mm, {delay:.0f} ms late")
    tracker.finish()


if __name__ == "__main__":
    main()
